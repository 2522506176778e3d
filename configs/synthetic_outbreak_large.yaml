# The same for a slower outbreak in a town.
extends: synthetic_outbreak_small.yaml
population: 41_100
time: {end: 200}
initial: {I: 10}
parameters: {beta: 0.3, gamma: 0.2}
predict: {cutoffs: [5, 30, 60]}
