"""The model: compartments, transitions, constant and time-varying parameters, and distributions."""
