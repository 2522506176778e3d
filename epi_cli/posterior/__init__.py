"""Priors and a likelihood joined into one density, and a fit's fitted values."""
