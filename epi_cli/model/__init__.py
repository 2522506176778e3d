"""The model: compartments, transitions, parameters, shapes in time and distributions."""
