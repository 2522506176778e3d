"""Late reports: how complete recent counts are, and what they will come to."""
