# Italy's 21 regions and provinces in the autumn of 2020, in one fit. Each has its own weekly random walk
# of the reproduction number. They share where the walks begin, how fast they move, and the noise.
dimensions:
  region: {path: inputs/italy_regions.csv, column: region}
inputs:
  people: {path: inputs/italy_regions.csv, by: {region: region}}

model:
  compartments: [S, E, I, R]
  transitions:
    infection: {from: S, to: E, rate: contact * S * I / N / 4}
    onset: {from: E, to: I, rate: E / 3}
    recovery: {from: I, to: R, rate: I / 4}
population: people
time: {start: 2020-08-30, end: 2020-12-20}
initial: {E: prevalence * N, I: prevalence * N}

parameters:
  contact: {shape: linear, every: 7, by: region}
  prevalence: {by: region}
derived:
  Rt: contact * S / N

priors:
  typical: normal(0.2, 0.3)
  spread: lognormal(-1.5, 0.5)
  pace: lognormal(-1.5, 0.5)
  contact: random_walk(lognormal(typical, spread), pace)
  prevalence: lognormal(-8.5, 1)
  size: lognormal(3, 1)

data:
  source: dpc-regions
  time: data
  by: {region: denominazione_regione}
  series: {cases: nuovi_positivi}
  repair: missing

# A third of the infections is taken to be found.
observe:
  cases: negbin(onset / 3, size)
solver: {dt: 0.5}
seed: 1
