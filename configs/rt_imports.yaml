# Rt where some cases were infected elsewhere. They infect others, and are not counted as local ones.
extends: rt.yaml
data: {path: inputs/cases_and_imports.csv}
parameters:
  imported: {shape: spline, every: 7}
priors:
  imported: lognormal(0, 3)
  imported_roughness: lognormal(-0.7, 0.7)
observe:
  imported_cases: negbin(weekday * delayed(importation, reporting), size)
