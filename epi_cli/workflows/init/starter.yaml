# A model, its data and its priors. Try `epi check`, `epi simulate` and `epi fit` on this file.
model:
  compartments: [S, E, I, R]
  transitions:
    infection: {from: S, to: E, rate: beta * S * I / N}
    onset: {from: E, to: I, rate: sigma * E}
    recovery: {from: I, to: R, rate: gamma * I}
population: 100_000
time: {start: 2025-01-05, end: 2025-05-04}
initial: {I: I0}

# `epi simulate` uses these values. `epi fit` estimates those that also have a prior.
parameters:
  beta: 0.5
  sigma: 1/3
  gamma: 1/5
  I0: 10
  reported: 0.4
  size: 20

priors:
  beta: lognormal(log(0.5), 1)
  I0: lognormal(log(10), 2)
  reported: beta(2, 2)
  size: lognormal(log(10), 1)

derived:
  R0: beta / gamma
  Rt: R0 * S / N

# For your own file, write: data: {path: cases.csv, time: date, series: {cases: cases}}
data: {simulate: true}

# A transition's name stands for its count over each row's day or week.
observe:
  cases: negbin(reported * onset, size)

seed: 1
