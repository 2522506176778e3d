# The ODE's least squares again, from one start: the rates that the hidden tables give for each phase.
# To reuse a finished fit of the tables, give its run folder as `fit.start`.
extends: suihter_least_squares.yaml

fit: {start: suihter_tables_priors.yaml, starts: 1}
