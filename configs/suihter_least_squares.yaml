# The SUIHTER ODE on the same data: 46 rates by least squares. The priors serve only as bounds.
extends: suihter_tables.yaml

phases:
  phase_1: {restart: true}

parameters:
  beta_U: {shape: phases}
  omega_I: {shape: phases}
  omega_H: {shape: phases}
  gamma_T: {shape: phases}

priors:
  beta_U: uniform(0, 1)
  omega_I: uniform(0, 0.05)
  omega_H: uniform(0, 0.1)
  gamma_T: uniform(0, 0.3)
  delta: uniform(0, 0.5)
  rho_U: uniform(0, 0.5)
  rho_I: uniform(0, 0.2)
  rho_H: uniform(0, 0.3)
  gamma_I: uniform(0, 0.01)
  theta_T: uniform(0, 0.3)

derived:
  recovered: 204686 + cumsum(home_recovery) + cumsum(hospital_recovery) # From the first day's R_D.

solver: {method: rk4, dt: 1}

observe:
  I: normal(I, 1)
  H: normal(H, 1)
  T: normal(T, 1)
  E: normal(E, 1)
  R_D: normal(recovered, 1)

fit:
  likelihood: trajectory
  method: least_squares
  weights: relative
  starts: 4
  thin: null
  warmup: null
  max_tree_depth: null
  target_acceptance: null
