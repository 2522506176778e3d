"""Ways to explore a posterior. None of them knows what a model is."""
