"""Compiling the expressions of a model with dimensions, as programs over arrays."""
