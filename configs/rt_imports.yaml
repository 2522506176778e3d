# Rt where some cases were infected elsewhere. They infect others, and are not counted as local ones.
extends: rt.yaml
data: {path: inputs/cases_and_imports.csv}
parameters:
  imported: {shape: spline, every: 7, after: 21}
priors:
  imported: random_walk(lognormal(0, 2), 1)    # Cases a day. It may change threefold in a week.
observe:
  imported_cases: negbin(weekday / mean(weekday) * delayed(importation, reporting), size)
