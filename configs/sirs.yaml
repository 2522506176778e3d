# Waning immunity: damped waves towards an endemic prevalence, or no outbreak at all.
model: sirs
population: 100
time: {end: 100, step: 0.5}
initial: {I: 1}
parameters: {beta: 1.5, gamma: 1, alpha: 0.1}
solver: {method: euler, dt: 0.01}
scenarios:
  below: {parameters.beta: 0.8}
  above: {parameters.beta: 1.5}
seed: 1
