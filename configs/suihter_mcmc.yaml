# The same by MCMC, from the least-squares fit. In its own prior, a name stands for that estimate.
extends: suihter_least_squares.yaml

phases:
  phase_1:
    restart: {I: I, H: H, T: T, E: E}

initial: {U: U0, R: R0}

priors:
  beta_U: uniform(0.5 * beta_U, 1.5 * beta_U + 1e-4)
  omega_I: uniform(0.5 * omega_I, 1.5 * omega_I + 1e-4)
  omega_H: uniform(0.5 * omega_H, 1.5 * omega_H + 1e-4)
  gamma_T: uniform(0.5 * gamma_T, 1.5 * gamma_T + 1e-4)
  delta: uniform(0.5 * delta, 1.5 * delta + 1e-4)
  rho_U: uniform(0.5 * rho_U, 1.5 * rho_U + 1e-4)
  rho_I: uniform(0.5 * rho_I, 1.5 * rho_I + 1e-4)
  rho_H: uniform(0.5 * rho_H, 1.5 * rho_H + 1e-4)
  gamma_I: uniform(0.5 * gamma_I, 1.5 * gamma_I + 1e-4)
  theta_T: uniform(0.5 * theta_T, 1.5 * theta_T + 1e-4)
  U0: uniform(0.5 * 12273, 1.5 * 12273)
  R0: uniform(0.5 * 2916082, 1.5 * 2916082)
  cv_I: lognormal(-3, 1)
  cv_H: lognormal(-3, 1)
  cv_T: lognormal(-3, 1)
  cv_E: lognormal(-3, 1)
  cv_R_D: lognormal(-3, 1)

data:
  series: {CFR: null, R: null, U: null, S: null}

observe:
  I: normal(I, cv_I * I)
  H: normal(H, cv_H * H)
  T: normal(T, cv_T * T)
  E: normal(E, cv_E * E)
  R_D: normal(recovered, cv_R_D * recovered)

fit: {method: nuts, start: suihter_least_squares.yaml, weights: null, starts: null}
