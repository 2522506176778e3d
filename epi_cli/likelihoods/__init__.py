"""How a model meets data: one module for each likelihood."""
