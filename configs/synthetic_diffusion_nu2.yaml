# The Piemonte diffusion model, fitted to a path drawn from known values.
# It starts from 30 infected, where the ODE study has 3, so that the path does not die out.
model: sir
population: 4356000
time: {start: 2020-03-04, end: 2020-07-08}
initial: {I: I0}

parameters:
  beta: {shape: linear, every: 14, values: [3/7, 1.5/7, 1.1/7, 0.95/7, 0.9/7, 0.85/7, 0.85/7, 0.9/7, 0.5/7]}
  gamma: 1/7
  I0: 30
  nu: 2

priors:
  beta: lognormal(0, 10)
  gamma: lognormal(0, 10)
  I0: lognormal(0, 10)
  nu: gamma(0.01, 0.01)

derived:
  Rt: beta / gamma

solver: {method: euler_maruyama, dt: 1, noise_precision: nu}

data:
  simulate: true
  series: {I: I, R: R}

fit: {likelihood: diffusion}
seed: 1
