# The Piemonte ODE model, fitted to data drawn from known values with log-normal noise.
model: sir
population: 4356000
time: {start: 2020-03-04, end: 2020-07-08}
initial: {I: I0}

parameters:
  beta: {shape: linear, every: 14, values: [3/7, 1.5/7, 1.1/7, 0.95/7, 0.9/7, 0.85/7, 0.85/7, 0.9/7, 0.5/7]}
  gamma: 1/7
  I0: 3
  tau: 200

priors:
  beta: lognormal(0, 10)
  gamma: lognormal(0, 10)
  I0: lognormal(0, 10)
  tau: gamma(0.01, 0.01)

derived:
  Rt: beta / gamma

solver: {method: rk4, dt: 0.5}
data: {simulate: true}

observe:
  infected: lognormal(log(I), 1 / sqrt(tau))
  removed: lognormal(log(R), 1 / sqrt(tau))

fit: {likelihood: trajectory}
seed: 1
