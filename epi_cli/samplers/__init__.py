"""Markov chain Monte Carlo. No sampler knows what a model is."""
