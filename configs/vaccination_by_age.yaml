# Who should get 350,000 doses a week first: the oldest, or the youngest, who have the most contacts?
# All the numbers are made up.
dimensions:
  age: [0-19, 20-59, 60+]

inputs:
  people: {path: inputs/people.csv, by: {age: age}}
  contacts: {path: inputs/contacts.csv, matrix: age}
  doses:
    path: inputs/doses.csv
    by: {age: age}
    time: week starting
    value: oldest_first
    shape: steps
    absent: zero

model:
  compartments: [S, E, I, R, D, V]
  stages: {E: 2}
  transitions:
    infection: {from: S, to: E, rate: "beta * S * mix(contacts, I / N)"}
    onset: {from: E, to: I, per_person: 1 / 3}
    recovery: {from: I, to: R, per_person: (1 - fatality) / 5}
    death: {from: I, to: D, per_person: fatality / 5}
    vaccination: {from: S, to: V, rate: "min(protection * doses / 7, S)"}
population: people
time: {start: 2025-09-28, end: 2026-09-27}
initial: {I: 2000 * (age == "20-59")}

parameters:
  beta: 0.04
  protection: 0.9
  fatality: {by: age, values: {0-19: 0.00002, 20-59: 0.001, 60+: 0.03}}

scenarios:
  oldest first: {}
  youngest first: {inputs.doses.value: youngest_first}
