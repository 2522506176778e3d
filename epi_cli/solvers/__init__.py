"""How a model moves in time."""
