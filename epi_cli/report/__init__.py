"""Figures, drawn from a run folder alone."""
