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
inputs:
  mobility:
    path: inputs/1-mobility.csv
    time: date
    shape: steps
population: 1000
time:
  start: 2020-03-01
  end: 2020-03-10
initial:
  I: 10
parameters:
  beta: 0.4
  gamma: 0.2
priors:
  beta: lognormal(-1, 1)
derived:
  Rt: beta / gamma * S / N
solver:
  method: rk4
  dt: 0.5
data:
  path: data.csv
  time: time
  series:
    ill: ill
  interval:
    ill: 1.0
  dated_by: end
  decimal: .
observe:
  ill: poisson(0.1 + mobility * delayed(infection, gamma(2, 1)))
fit:
  likelihood: trajectory
  method: nuts
  chains: 2
  warmup: 100
  draws: 40
output:
  paths: 2
seed: 1
