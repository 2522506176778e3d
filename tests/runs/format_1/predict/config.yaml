name: small
model:
  compartments:
  - S
  - I
  - R
  transitions:
    infection:
      from: S
      to: I
      rate: beta * S * I / N
    removal:
      from: I
      to: R
      rate: gamma * I
population: 1000
time:
  start: 2020-03-01
  end: 2020-03-13
initial:
  I: 10
parameters:
  beta: 0.4
  gamma: 0.2
priors:
  beta: lognormal(-1, 1)
solver:
  method: rk4
  dt: 0.25
data:
  path: data.csv
  time: time
  series:
    cases: cases
  interval: 1.0
  decimal: .
observe:
  cases: poisson(infection)
fit:
  likelihood: trajectory
  method: nuts
  chains: 2
  warmup: 200
  draws: 40
predict:
  horizon: 3
output:
  paths: 2
seed: 1
