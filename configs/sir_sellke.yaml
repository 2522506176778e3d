# The same outbreak under three laws for the five days of illness. The less they vary, the less
# often it dies out early.
extends: sir_gillespie.yaml
solver: {method: sellke}
scenarios:
  exponential: {solver.periods.I: exponential(0.2)}
  gamma: {solver.periods.I: "gamma(4, 0.8)"}
  fixed: {solver.periods.I: 5}
