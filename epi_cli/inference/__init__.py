"""From a config and its data to estimates: the plan of a fit, its methods, and its paths."""
