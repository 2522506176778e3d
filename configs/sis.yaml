# An infection that persists, and how its prevalence depends on beta.
model: sis
population: 100
time: {end: 10, step: 0.1}
initial: {I: 1}
parameters: {beta: 2.5, gamma: 1}
simulate:
  bifurcation: {parameter: beta, from: 0, to: 3.5, points: 141}
seed: 1
