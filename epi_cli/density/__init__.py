"""A log density as samplers and optimisers see it, with no model behind it."""
