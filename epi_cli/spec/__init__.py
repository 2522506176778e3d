"""The config language: YAML, overrides, expressions and the schema."""
