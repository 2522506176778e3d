# Weekly hospital admissions with influenza in every US state, for one round of the FluSight hub:
#
#   epi predict configs/flusight.yaml --set data.path=FILE --set data.as_of=as_of \
#     --set predict.hub.reference_date=2025-01-11
#
# Admissions are a yearly cycle, times a random walk that all states share, times each state's own.
dimensions:
  location: {source: flusight-locations, column: location, except: {location: US}}
inputs:
  people: {source: flusight-locations, by: {location: location}, value: population, except: {location: US}}
data:
  source: flusight-admissions
  by: {location: location}
  except: {location: US}
  series: {admissions: value}
time: {start: reference_date - 84, end: reference_date + 21, step: 7}

model:
  compartments: [Admitted]
  transitions:
    admission: {to: Admitted, rate: people / 100_000 / 7 * season * holidays^near_christmas * shared * own}

parameters:
  season: {shape: yearly}    # A week's admissions per 100,000 people in a usual year.
  near_christmas: exp(-((mod(t - 2024-12-27 + 182, 365.25) - 182) / 7)^2 / 2)
  shared: {shape: steps, every: 7}
  own: {shape: steps, every: 7, by: location}

priors:
  season: smooth_cycle(lognormal(0, 2), 0.85)
  holidays: lognormal(0, 0.3)
  shared: random_walk(lognormal(0, 0.8), 0.09, trend=0.85, mean=1, reversion=0.03)
  own: random_walk(lognormal(0, 0.7), 0.135, trend=0.55, mean=1, reversion=0.07)
  size: lognormal(4, 0.5)

observe:
  admissions: negbin(admission, size)
solver: {dt: 7}

fit:
  target_acceptance: 0.8
  # The cycle and the holidays are first learnt from the national total, in all the weeks before the span.
  priors_from:
    parameters: [season, holidays]
    set:
      time: {start: first_row - 7, end: reference_date - 84}
      dimensions: null
      inputs.people: {by: null, except: null, where: {location: US}}
      data: {by: null, except: null, where: {location: US}}
      parameters.own: 1
      priors.own: null
      fit: {method: laplace, fixed: {size: 600}, nowcast: false, target_acceptance: null}

predict:
  hub:
    reference_date: 2025-05-31
    tasks: flusight-tasks
    model: epi-flusight
    targets: {admissions: wk inc flu hosp}
    location: location
    total: US
seed: 1
