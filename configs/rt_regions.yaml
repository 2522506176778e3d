# Rt in each region, as a curve that all share times a smoother one of its own.
extends: rt.yaml
data: {path: inputs/cases_by_region.csv, by: {region: region}}
dimensions: {region: {path: inputs/cases_by_region.csv, column: region}}
population: people
parameters:
  people: {by: region, values: 5_000_000}
  R: shared * local
  shared: {shape: spline, after: 21}
  local: {shape: spline, every: 10, after: 21, by: region}
  seed: {by: region}
  R_before: shared_before * local_before
  local_before: {by: region}
priors:
  R: null
  R_before: null
  shared_before: lognormal(0.2, 0.7)
  local_before: lognormal(0, 0.2)
  shared: lognormal(log(shared_before), 0.05)
  local: random_walk(lognormal(log(local_before), 0.05), local_roughness, mean=1, reversion=0.2)
  local_roughness: lognormal(-2.3, 0.3)
