# The reproduction number Rt from reported cases, with a forecast: `epi predict configs/rt.yaml`.
# Give your own values for the next three keys. The file needs a column of dates and one called cases.
data: {path: inputs/cases.csv}
population: 5_000_000
parameters:
  generation_time: 5    # Mean days from one infection to those that it causes.
  generation_sd: 2.5    # From 0.41 to 1 times the mean. Beyond that, the nearer end is used.
  delay: 7              # Mean days from infection to the date that a case has in the file.
  delay_sd: 3.5

  R: {shape: linear, every: 7}
  weekday: {shape: weekdays}

  # A case passes through stages at one rate, and infects as it leaves stage number `stage`, or the two
  # around that. This mixture of Erlang times has the mean and the sd above (Tijms 1994).
  cv2: min(max((generation_sd / generation_time)^2, 1 / 6), 1)
  whole: floor(1 / cv2)
  stage: whole + (1 - cv2 * whole + sqrt(max(1 - cv2 * whole, 0) * (1 + whole))) / (1 + cv2)
  pace: stage / generation_time

model:
  compartments: [S, I1, I2, I3, I4, I5, I6]
  transitions:
    infection:
      from: S
      to: I1
      rate: >
        Rt * pace * (max(2 - stage, 0) * I1 + max(1 - abs(stage - 2), 0) * I2
        + max(1 - abs(stage - 3), 0) * I3 + max(1 - abs(stage - 4), 0) * I4
        + max(1 - abs(stage - 5), 0) * I5 + max(stage - 5, 0) * I6)
    stage1: {from: I1, to: I2, per_person: pace}
    stage2: {from: I2, to: I3, per_person: pace}
    stage3: {from: I3, to: I4, per_person: pace}
    stage4: {from: I4, to: I5, per_person: pace}
    stage5: {from: I5, to: I6, per_person: pace}
    stage6: {from: I6, per_person: pace}
time: {start: first_row - 28, end: last_row + 7}
initial: {I1: seed, I2: seed, I3: seed, I4: seed, I5: seed, I6: seed}

derived:
  Rt: R * S / N
  growth_rate: (Rt^cv2 - 1) / (cv2 * generation_time)
  generation_sd_used: generation_time * sqrt(cv2)

priors:
  R: random_walk(lognormal(0.1, 0.4), drift)
  drift: lognormal(-2, 0.6)
  seed: lognormal(3, 3)
  weekday: lognormal(0, 0.3)
  size: lognormal(3.5, 1.5)

observe:
  cases: negbin(weekday * delayed(infection, gamma((delay / delay_sd)^2, delay / delay_sd^2)), size)

fit: {warmup: 500}
predict: {horizon: 14}
seed: 1
