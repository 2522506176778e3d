"""Posteriors with separate modes: finding them, and what tempering says of each."""
