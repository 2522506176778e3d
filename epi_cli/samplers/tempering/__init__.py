"""Non-reversible parallel tempering, for posteriors with separate modes. Begin with `ladder.py`."""
