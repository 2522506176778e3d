name: small
model:
  compartments:
  - C
  transitions:
    case:
      to: C
      rate: size * level / 7
dimensions:
  state:
  - '01'
  - '02'
  - '10'
time:
  start: 2024-10-12
  end: 2024-12-28
  step: 7
parameters:
  level:
    shape: steps
    every: 7
  size:
    by: state
    values:
    - 50
    - 200
    - 800
priors:
  level: random_walk(lognormal(0, 1), 0.15, trend=0.6)
solver:
  dt: 7
data:
  path: reports.csv
  where:
    series: cases
  time: time
  by:
    state: state
  series:
    cases: value
  interval:
    cases: 7.0
  dated_by: end
  as_of: as_of
  decimal: .
observe:
  cases: negbin(case, 200)
fit:
  chains: 2
  warmup: 100
  draws: 40
predict:
  hub:
    location: state
    total: US
    targets:
      cases: wk inc
    reference_date: 2024-12-07
    due: -3
    tasks: inputs/tasks.json
    model: team-model
output:
  paths: 2
seed: 1
