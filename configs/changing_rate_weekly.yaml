# A set-up for forecasting one place's weekly counts up to four weeks ahead. To use it, extend it with
# your own `time` and `data`, with a series called `cases`. As it stands it forecasts data drawn from
# itself. With several places or earlier seasons, flusight.yaml does much better.
model:
  compartments: [Cases]
  transitions:
    case: {to: Cases, rate: level / 7}
time: {start: 2024-01-06, end: 2024-06-22, step: 7}    # Start on the last day of one of your weeks.

parameters:
  level: {shape: steps, every: 7}    # The expected count in each week.

priors:
  # Each week keeps the share `damping` of the growth of the week before, so a rise or a fall levels off.
  level: random_walk(lognormal(4, 4), pace, trend=damping)
  damping: beta(12, 8)
  pace: lognormal(-1.7, 0.3)
  size: lognormal(4, 1)

observe:
  cases: negbin(case, size)
solver: {dt: 7}

data:
  simulate:
    set:
      parameters: {level: 300 * exp(1.5 * sin(t / 30)), size: 60}
      priors: null
  repair: missing

predict: {horizon: 28}
seed: 1
