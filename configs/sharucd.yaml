# SHAR with intensive care and deaths, as a diffusion, and the cumulative counts that get reported.
model: sharucd
population: 2_000_000
time: {end: 240}
initial: {H: 40, A: 80}
parameters: {beta: 0.22, eta: 0.3, phi: 1.3, gamma: 1/8, rho: 1e-6, nu: 0.015, mu: 0.01, psi: 0.4}
solver: {method: euler_maruyama}
simulate: {replicates: 500}
seed: 1
