"""Writing out the shorthands of a config: lists of sources, variants and stages."""
