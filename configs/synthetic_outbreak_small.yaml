# An outbreak among 200 people, drawn from known rates and forecast from three days on its way up.
model: sir
population: 200
time: {end: 100}
initial: {I: 5}
parameters: {beta: 0.4, gamma: 1/15}

priors:
  beta: gamma(0.01, 0.01)
  gamma: gamma(0.01, 0.01)

derived:
  R0: beta / gamma

solver: {method: poisson, dt: 1}
data: {simulate: true}
fit: {likelihood: increments}
predict: {cutoffs: [5, 15, 20], final_size: true}
seed: 1
