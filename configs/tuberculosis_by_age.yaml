# Tuberculosis by age, fitted to yearly notifications and one prevalence survey. The data are made up.
# It starts from its endemic state in 2000, and case finding improves from 2008.
dimensions: {age: [0-14, 15-49, 50+]}
model:
  compartments: [S, Fast, Latent, I, Treated]
  transitions:
    birth: {to: S, rate: '(sum(mu * (S + Fast + Latent + I + Treated)) + 0.2 * sum(I)) * (age == "0-14")'}
    infection: {from: S, to: Fast, rate: beta * S * sum(infectiousness * I) / sum(N)}
    progression: {from: Fast, to: I, per_person: 0.1}
    stabilisation: {from: Fast, to: Latent, per_person: 0.9}
    reactivation: {from: Latent, to: I, per_person: reactivation_rate}
    self_cure: {from: I, to: Latent, per_person: 0.2}
    tb_death: {from: I, per_person: 0.2}
    notification: {from: I, to: Treated, per_person: detection * effort}
    cure: {from: Treated, to: Latent, per_person: 2}
    death: {from: [S, Fast, Latent, I, Treated], per_person: mu}
    ageing: {from: [S, Fast, Latent, I, Treated], along: age, per_person: 1 / years_in_band}
population: people
time: {start: 2000, end: 2035, unit: year}
initial: endemic

parameters:
  people: {by: age, values: [1_100_000, 2_200_000, 1_700_000]}
  years_in_band: {by: age, values: [15, 35, 1]}    # Nobody leaves the last band by age.
  mu: {by: age, values: [0.002, 0.003, 0.04]}
  infectiousness: {by: age, values: [0.1, 1, 1]}
  effort: 1 + improvement * max(t - 2007-12-31, 0)

priors:
  beta: lognormal(log(12), 0.5)
  reactivation_rate: lognormal(log(0.001), 0.5)
  detection: lognormal(0, 0.5)
  improvement: halfnormal(0.1)
  size: lognormal(6, 1)

data:
  - {path: inputs/tb_notifications.csv, by: {age: age}, series: {notified: notified}}
  - {path: inputs/tb_survey.csv, series: {positive: positive, tested: tested}}
observe:
  notified: negbin(notification, size)
  positive: binomial(tested, sum(I * (age != "0-14")) / sum(N * (age != "0-14")))

predict: {series: [notified]}
scenarios:
  active_case_finding: {parameters.effort: 1.5 * effort}
outcomes:
  deaths: total(tb_death)
seed: 1
