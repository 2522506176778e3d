# Each clade's share of SARS-CoV-2 sequences in each US state, for one round of the variant nowcast hub:
#
#   epi predict configs/clades.yaml --set data.path=FILE --set predict.hub.tasks=tasks.json \
#     --set predict.hub.reference_date=2025-03-26
#
# A clade's weight is a national curve, whose growth changes and slows, times each state's own factor.
# Those factors are pooled, so a state with few sequences follows the nation.
dimensions:
  location: {column: location}
  clade: {column: clade}
data:
  path: inputs/clades.csv
  time: target_date
  by: {location: location, clade: clade}
  series: {sequences: observation}
time: {start: reference_date - 70, end: reference_date + 10}

model: curves
parameters:
  national: {shape: linear, every: 14, by: clade}
  local: {by: [location, clade]}
priors:
  national: random_walk(lognormal(0, 3), 0.2, trend=0.8)
  local: lognormal(0, 0.3)
  size: lognormal(4.5, 1)
observe:
  sequences: dirichlet_multinomial(national * local, clade, size)
solver: {dt: 7}
fit: {warmup: 300, target_acceptance: 0.8}

predict:
  hub: {reference_date: 2025-03-26, model: epi-clades, format: parquet}
seed: 1
