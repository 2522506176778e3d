# How many deaths did the measures of spring 2020 avert in Piemonte?
#
#   epi fit piemonte_averted.yaml --out fitted
#   epi simulate fitted
#
# The answer rests on these assumptions, none of which the data can test:
# - All of the fall in transmission on 10 March was due to the measures. Without them, nobody would have
#   changed their ways, however many died. This makes the figure an upper bound.
# - The region mixes evenly, and everyone was susceptible.
# - The share of infections that end in a recorded death follows its prior, and would have stayed the
#   same with the hospitals overrun. The number averted is nearly proportional to it.
# - The latent and infectious periods and the time from infection to a recorded death are as given here.
# - Deaths after 31 May are not counted, although some were only put off.
model:
  compartments: [S, E, I, R]
  stages: {E: 2, I: 2}
  transitions:
    infection: {from: S, to: E, rate: R_free * (1 - effect * (t >= lockdown)) / 4 * S * I / N}
    onset: {from: E, to: I, per_person: 1 / 3}
    recovery: {from: I, to: R, per_person: 1 / 4}
population: 4_356_000
time: {start: 2020-02-01, end: 2020-05-31}
initial: {E: seeded}

parameters:
  lockdown: 2020-03-09     # the end of the last day before the national lockdown
priors:
  R_free: lognormal(log(3), 0.3)
  effect: beta(2, 2)
  seeded: lognormal(4, 2)
  fatality: lognormal(log(0.011), 0.25)
  size: lognormal(2, 1)
derived:
  dying: fatality * delayed(infection, gamma(5, 5 / 23))

data:
  source: dpc-regions
  where: {denominazione_regione: Piemonte}
  time: data
  from: 2020-02-25
  series: {recorded: diff(deceduti)}
observe:
  recorded: negbin(dying, size)

scenarios:
  no_measures: {parameters.effect: 0}
  week_earlier: {parameters.lockdown: 2020-03-02}
outcomes:
  deaths: total(dying)
  infections: total(infection)
  worst_day: peak(dying)
