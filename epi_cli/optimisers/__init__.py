"""Finding modes and least squares. No optimiser knows what a model is."""
