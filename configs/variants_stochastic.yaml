# Three variants by chance. The later two each arrive as a handful of cases.
model: variants
population: 100_000
time: {start: 2021-01-01, end: 2021-09-30}
parameters: {gamma: 1/8}

variants:
  resident: {beta: 0.13, initial: 500}
  faster: {beta: 0.2, initial: 3, introduced: 2021-01-20}
  fastest: {beta: 0.36, initial: 2, introduced: 2021-03-20}

solver: {method: gillespie}
simulate: {replicates: 1000}
seed: 1
