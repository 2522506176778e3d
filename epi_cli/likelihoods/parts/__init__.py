"""The parts that likelihoods are built from."""
