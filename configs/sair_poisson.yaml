# Spread before symptoms, with Poisson counts per step.
model: sair
population: 20_000
time: {end: 200}
initial: {A: 5}
parameters: {beta: 0.3, delta: 0.2, gamma: 1/7}
solver: {method: poisson, dt: 0.25}
simulate: {replicates: 1000}
seed: 1
