"""Measurements of speed and memory. Run `make bench` with nothing else running."""
