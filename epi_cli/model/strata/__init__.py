"""What dimensions and inputs add to building a model."""
