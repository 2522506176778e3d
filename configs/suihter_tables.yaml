# Italy's second wave: who moved where each day, from the sizes of the compartments alone.
model: suihter
population: 60_317_000
time: {start: 2020-08-20, end: 2020-12-31}

# A transition whose rate is 0 has no cell in the tables.
parameters: {beta_I: 0, beta_H: 0, theta_H: 0, gamma_H: 0}

phases:
  phase_1: {start: 2020-08-20}
  phase_2: {start: 2020-09-29}
  phase_3: {start: 2020-10-12}
  phase_4: {start: 2020-10-30}
  phase_5: {start: 2020-11-10}
  phase_6: {start: 2020-11-19}
  phase_7: {start: 2020-11-24}
  phase_8: {start: 2020-12-04}
  phase_9: {start: 2020-12-11}
  phase_10: {start: 2020-12-23}

# U and R are not reported. They follow from the deaths and an infection fatality ratio of 0.012.
# The 1e-6 keeps round-off from lowering a whole number.
data:
  source: dpc-italy
  time: data
  series:
    I: isolamento_domiciliare
    H: ricoverati_con_sintomi
    T: terapia_intensiva
    E: deceduti
    R_D: dimessi_guariti
    CFR: lead(diff(E, 28), 14) / lead(diff(R_D + E, 28), 14)
    R: floor((1 / 0.012 - 1) * E + 1e-6)
    U: floor((lead(CFR, 13) / 0.012 - 1) * (I + H + T) + 1e-6)
    S: 60_317_000 - U - I - H - T - E - R

# The thesis's priors let an exit be shut for weeks, and the chains may not converge.
# suihter_tables_priors.yaml rules that out, and takes a tenth of this one's 13 minutes.
fit: {likelihood: tables, draws: 1000, thin: 20, warmup: 3000, max_tree_depth: 6, target_acceptance: 0.9}
seed: 1
