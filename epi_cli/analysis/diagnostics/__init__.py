"""The single checks. `analysis/checks.py` runs those that apply."""
