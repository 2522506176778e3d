"""`epi compare-variants`: at given values, or from a fit."""
