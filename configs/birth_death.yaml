# A linear birth-death process that is slowly dying out.
model: birth_death
time: {end: 50}
initial: {X: 100}
parameters: {lambda: 0.1, mu: 0.11}
solver: {method: gillespie}
simulate: {replicates: 2000, linear_noise: true}
seed: 1
