# The reproduction number Rt from reported cases, with a forecast: `epi predict configs/rt.yaml`.
# Give your own values for the next three keys. The file needs a column of dates and one called cases.
data: {path: inputs/cases.csv}
population: 5_000_000
parameters:
  generation_time: 5    # Mean days from one infection to those that it causes.
  generation_sd: 2.5
  delay: 7              # Mean days from infection to the date that a case has in the file.
  delay_sd: 3.5
  generation: gamma(mean=generation_time, sd=generation_sd)
  reporting: gamma(mean=delay, sd=delay_sd)
  imported: 0
  lead_in: max(21, mean(generation) + 3 * sd(generation))    # Days of infections before R acts.
  R: {shape: spline, after: 21}
  weekday: {shape: weekdays}

model: renewal
time: {start: first_row - 28, end: last_row + 7}
priors:
  R_before: lognormal(0.2, 0.7)
  R: lognormal(log(R_before), 0.05)
  seed: lognormal(3, 3)
  weekday: lognormal(0, 0.3)
  size: lognormal(3.5, 1.5)
observe:
  cases: negbin(weekday / mean(weekday) * delayed(infection, reporting), size)
fit: {warmup: 400, target_acceptance: 0.95}
predict: {horizon: 14}
seed: 1
