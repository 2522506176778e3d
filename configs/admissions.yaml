# Weekly hospital admissions with a respiratory disease in every US state, for one round of a CDC hub:
#
#   epi predict configs/admissions.yaml --set data.path=time-series.parquet --set predict.hub.tasks=tasks.json \
#     --set 'predict.hub.targets.admissions=wk inc covid hosp' --set predict.hub.reference_date=2025-08-16
#
# Admissions are a yearly cycle, times a random walk that all states share, times each state's own.
# Where the file has the share of emergency visits, that follows the same curve. As it stands, this
# reads made-up data.
dimensions:
  location: {source: flusight-locations, column: location, except: {location: US}}
inputs:
  people: {source: flusight-locations, by: {location: location}, value: population, except: {location: US}}
data:
  path: inputs/made_up_hub.csv
  target: target
  as_of: as_of
  interval: 7
  by: {location: location}
  except: {location: US}
  absent: missing
  series:
    admissions: observation
    visits: observation / (observation > 0)    # 0 / 0 is missing: states that do not report have 0.
time: {start: reference_date - 84, end: reference_date + 21, step: 7}

model:
  compartments: [Admitted]
  transitions:
    admission: {to: Admitted, rate: people / 100_000 / 7 * usual * shared * odd_week * own}

parameters:
  # A week's admissions per 100,000 people in a usual year.
  usual: season * winter^cos(2 * pi * (t - 2025-01-06) / 365.25) * holidays^near_new_year
  near_new_year: exp(-((mod(t - 2024-12-29 + 182, 365.25) - 182) / 6.7)^2 / 2)
  season: {shape: yearly}
  shared: {shape: steps, every: 7}
  odd_week: {shape: steps, every: 7}    # What all states share in one week alone.
  own: {shape: steps, every: 7, by: location}
  # The share of emergency visits that goes with one admission per 100,000.
  visit_ratio: {shape: steps, every: 7}
  visit_factor: {by: location}

derived:
  visit_share: visit_ratio * visit_factor * admission / people * 100_000
  # Its squared relative error: about one person in 125 visits in a week, and shares have four decimals.
  chance_and_rounding: 125 / (people * visit_share) + (3e-5 / visit_share)^2

priors:
  season: smooth_cycle(lognormal(0.5, 2), season_sd)
  season_sd: lognormal(-1, 0.8)
  winter: lognormal(1.1, 0.5)
  holidays: lognormal(0.35, 0.1)

  shared: random_walk(lognormal(0, 0.8), shared_sd, trend=shared_trend, mean=1, reversion=shared_reversion)
  shared_sd: lognormal(-2.8, 0.5)
  shared_trend: beta(11, 3)
  shared_reversion: beta(2.5, 100)
  odd_week: random_walk(lognormal(0, 0.02), 0.02, mean=1, reversion=1)

  own: random_walk(lognormal(0, 0.7), own_sd, trend=own_trend, mean=1, reversion=own_reversion)
  own_sd: lognormal(-2.3, 0.5)
  own_trend: beta(5, 4)
  own_reversion: beta(2.5, 50)
  size: lognormal(4.8, 0.7)

  visit_ratio: random_walk(lognormal(-5.7, 2), 0.035)
  visit_factor: lognormal(0, 0.4)
  visit_noise: lognormal(-3.2, 0.7)

observe:
  admissions: negbin(admission, size * sqrt(people / 4e6))
  visits: lognormal(log(visit_share), sqrt(visit_noise^2 + log(1 + chance_and_rounding)))
solver: {dt: 7}

fit:
  empirical_bayes: true
  set_aside_strays: true    # A state's first report sometimes counts a hospital twice, or lacks many.
  warmup: 400
  target_acceptance: 0.8
  # What all states share is first learnt from the national figures, in all the weeks before the span.
  priors_from:
    parameters: [season, season_sd, winter, holidays, shared_sd, shared_trend, shared_reversion]
    set:
      time: {start: first_row - 7, end: reference_date - 84}
      dimensions.location: [US]
      inputs.people: {except: null, where: {location: US}}
      data: {except: null, where: {location: US}}
      parameters: {odd_week: 1, own: 1}
      priors: {odd_week: null, own: null, own_sd: null, own_trend: null, own_reversion: null}
      fit: {method: laplace, nowcast: false, warmup: null, target_acceptance: null}

predict:
  series: [admissions]
  hub:
    reference_date: 2026-01-10
    tasks: flusight-tasks
    model: epi-admissions
    targets: {admissions: "wk inc * hosp", visits: "wk inc * prop ed visits"}
    location: location
    total: US
seed: 1
