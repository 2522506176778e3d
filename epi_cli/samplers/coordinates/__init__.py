"""The changes of variable that NUTS learns in warm-up. `stack.py` puts them together."""
