"""Random numbers: streams from a seed, and variates for compiled code."""
