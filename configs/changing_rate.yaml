# A set-up for forecasting one place's daily cases one or two weeks ahead. To use it, extend it with
# your own `population`, `time` and `data`, with a series called `cases`. As it stands it forecasts
# data drawn from itself.
#
# - For weekly counts, or further ahead, use changing_rate_weekly.yaml, whose growth reverts.
# - If the newest counts are still incomplete, give `data.reported_on` or `data.as_of`.
# - With several places or earlier seasons, start from flusight.yaml, which pools and learns from them.
# - Try it on your own past with `--backtest`, and average unlike set-ups with `epi combine`.
model:
  compartments: [S, I, R]
  transitions:
    # With a power under 1, growth and decline both level off unless beta keeps moving.
    infection: {from: S, to: I, rate: beta * S / N * (I + 1)^0.7}
    removal: {from: I, to: R, rate: I / 7}
population: 1_000_000
time: {start: 2024-01-01, end: 2024-04-22}
initial: {I: I0}

parameters:
  beta: {shape: linear, every: 7}

priors:
  beta: random_walk(lognormal(0, 2), drift)
  drift: lognormal(-1.5, 0.7)
  I0: lognormal(5, 3)
  size: lognormal(2.5, 1)
  a: normal(0, 0.15)
  b: normal(0, 0.15)
  c: normal(0, 0.15)
  d: normal(0, 0.15)

derived:
  Rt: 7 * beta * S / N * (I + 1)^-0.3
  weekday: exp(a * cos(2 * pi * t / 7) + b * sin(2 * pi * t / 7) + c * cos(4 * pi * t / 7) + d * sin(4 * pi * t / 7))

observe:
  cases: negbin(weekday * infection, size)

solver: {method: rk4, dt: 1}

data:
  simulate:
    set:
      parameters: {beta: 1.2 + 0.5 * sin(t / 18), I0: 200, size: 30, a: 0.2, b: 0, c: 0, d: 0.1}
      priors: null
  repair: missing

predict: {horizon: 14}
seed: 1
