"""The parts that solvers are built from."""
