# A town, in steps of six hours.
model: sird
population: 20_000
time: {end: 200}
initial: {I: 5}
parameters: {beta: 0.25, gamma: 0.1, mu: 0.002}
solver: {method: binomial, dt: 0.25}
simulate: {replicates: 1000}
seed: 1
