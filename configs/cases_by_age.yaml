# Weekly cases in three age groups that mix by a contact matrix: `epi fit configs/cases_by_age.yaml`.
# The cases are made up, with beta 0.045 and with 1%, 2% and 5% of the onsets reported.
dimensions:
  age: [0-19, 20-59, 60+]
inputs:
  people: {path: inputs/people.csv, by: {age: age}}
  contacts: {path: inputs/contacts.csv, matrix: age}
data: {path: inputs/cases_by_age.csv, time: week ending, by: {age: age}}
model:
  compartments: [S, E, I, R]
  transitions:
    infection: {from: S, to: E, rate: "beta * S * mix(contacts, I / N)"}
    onset: {from: E, to: I, per_person: 1 / 2}
    recovery: {from: I, to: R, per_person: 1 / 3}
population: people
time: {start: first_row - 7, end: last_row + 56}
initial: {I: seeded * N}
parameters:
  reported: {by: age}
priors:
  beta: lognormal(log(0.05), 0.5)     # The chance of infection in one contact.
  seeded: lognormal(log(1e-4), 2)     # The share of each age that is infectious at the start.
  reported: beta(1, 10)               # One for each age.
  size: lognormal(3, 1)
observe:
  cases: negbin(reported * onset, size)
outcomes:
  attack_rate: total(infection) / N
seed: 1
