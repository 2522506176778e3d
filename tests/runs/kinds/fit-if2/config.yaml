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
  end: 2020-03-10
initial:
  I: 2
parameters:
  beta: 0.4
  gamma: 0.2
priors:
  beta: lognormal(-1, 1)
solver:
  method: binomial
  dt: 1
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
  ill: poisson(I + 0.1)
fit:
  likelihood: particle
  method: if2
  particles: 100
  starts: 2
  iterations: 5
  profile:
    parameter: beta
    from: 0.1
    to: 1.5
    points: 5
output:
  paths: 2
seed: 1
