"""The `binomial` and `poisson` solvers for a group of particles at once, in vector instructions."""
