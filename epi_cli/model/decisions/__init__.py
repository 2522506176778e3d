"""Reading the keys that decisions turn on: policies and outcomes."""
