"""A first reading of an unknown table, for `epi init --data`. `reading.py` has the steps, in order.

The values decide, so that it works in any language. Where they cannot, it asks. What it finds is only
ever written into a new config, with a sentence for the user to check.
"""
