# COVID-19 in New Orleans with a constant infection rate, which fits the first weeks and then
# forecasts far too many cases. Each case counts as removed 20 days after its report.
model: sir
population: 436_126
time: {start: 2020-03-11, end: 2020-07-27}
initial: {I: 5}
parameters: {gamma: 1/20}

priors:
  beta: gamma(0.01, 0.01)

derived:
  R0: beta / gamma

solver: {method: poisson, dt: 1}

data:
  source: jhu-us-confirmed
  where: {Admin2: Orleans, Province_State: Louisiana}
  series:
    infection: diff(value)
    removal: lag(diff(value), 20)
  repair: carry_forward

fit: {likelihood: increments, until: 50}
predict:
  series: [infection]
  final_size: true
  backtest: {from: 2020-03-31}
seed: 1
