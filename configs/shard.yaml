# SHAR just below its threshold, kept going by cases from outside.
model: shard
population: 100_000
time: {end: 365}
parameters: {beta: 0.1, eta: 0.4, phi: 1.3, gamma: 1/8, rho: 1e-4, alpha: 1/180, mu: 0.01}
solver: {method: gillespie}
simulate: {replicates: 500, linear_noise: true}
seed: 1
