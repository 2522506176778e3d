"""From the `priors` of a config to a distribution for each estimated parameter."""
