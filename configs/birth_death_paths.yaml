# A population of 100 that shrinks, and one that grows.
extends: birth_death.yaml
time: {end: 30, step: 0.02}
simulate: {replicates: 1}
scenarios:
  shrinking: {parameters: {lambda: 0.3, mu: 0.4}}
  growing: {parameters: {lambda: 0.4, mu: 0.3}}
