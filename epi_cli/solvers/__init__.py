"""How a model moves in time: one module for each method, and what runs them."""
