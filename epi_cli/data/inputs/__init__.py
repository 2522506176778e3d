"""`dimensions` and `inputs`: labels and numbers from files, for use in a model."""
