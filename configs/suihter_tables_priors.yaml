# The same tables, with a probability for each phase and weak priors from what is known of the disease.
# The thesis's priors let an exit be shut for weeks, which makes the chains slow.
extends: suihter_tables.yaml

# The two that are left out say how long treatment takes, and are the same in every phase.
parameters:
  p_infection: {shape: phases}
  p_detection: {shape: phases}
  p_undetected_recovery: {shape: phases}
  p_home_recovery: {shape: phases}
  p_admission: {shape: phases}
  p_home_death: {shape: phases}
  p_icu_admission: {shape: phases}
  p_icu_death: {shape: phases}

# Each is a chance per day. beta(4, b) has a mean of about 4 / b, holds 99% between a sixth of that and
# 2.7 times it, and so rules out that an exit is shut. The means are round figures.
priors:
  p_infection: lognormal(-8, 2) # The data fix every day's infections, so this hardly matters.
  p_detection: beta(4, 160) # An unseen infection lasts about two weeks, and a third are found.
  p_undetected_recovery: beta(4, 80)
  p_home_recovery: beta(4, 100) # Isolation lasted three or four weeks, until a negative test.
  p_admission: beta(4, 800) # About one case in ten went to hospital.
  p_home_death: beta(4, 4000) # The model has no deaths on the ward, so these stand for them too.
  p_hospital_recovery: beta(4, 50) # The sojourn time on the ward is about two weeks.
  p_icu_admission: beta(4, 300) # About one patient in seven needed intensive care.
  p_icu_discharge: beta(4, 90) # The sojourn time there is about two weeks, and some 40% died.
  p_icu_death: beta(4, 130)

fit: {tables: {sweeps: 3}, draws: null, thin: null, warmup: null, max_tree_depth: null, target_acceptance: null}
