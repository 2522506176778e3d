"""`epi check`."""
