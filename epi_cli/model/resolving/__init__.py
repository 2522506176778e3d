"""From the names in a config to the trees that they stand for."""
