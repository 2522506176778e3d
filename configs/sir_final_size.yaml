# How many of a million people are infected in the end, over a range of R0.
extends: sir.yaml
population: 1_000_000
time: {end: 4000, step: 40}
parameters: {beta: R0 * gamma, R0: 1}

sweep:
  command: simulate
  grid:
    parameters.R0: [0.1, 0.5, 0.9, 1, 1.05, 1.1, 1.2, 1.3, 1.4, 1.5, 1.65, 1.8, 2, 2.25, 2.5, 2.75, 3, 3.5, 4, 4.5, 5]
