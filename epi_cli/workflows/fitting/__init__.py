"""Estimating parameters from data: `fit`."""
