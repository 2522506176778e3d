"""`epi init`: a config to start from."""
