# Ten million people, with and without a 40% cut in contacts from day 60.
model: seir
population: 10_000_000
time: {end: 365}
initial: {I: 20}
parameters: {beta: 0.5, sigma: 1/3, gamma: 1/5}
solver: {method: tau_leap}
simulate: {replicates: 500}
scenarios:
  unchecked: {}
  distancing: {parameters.beta: {shape: steps, at: [0, 60], values: [0.5, 0.3]}}
seed: 1
