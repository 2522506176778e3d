# SUIHTER with illustrative rates.
model: suihter
population: 60_317_000
time: {end: 300}
initial: {U: 12_000, I: 15_000, H: 900, T: 70}
parameters:
  beta_U: 0.3
  beta_I: 0
  beta_H: 0
  delta: 0.06
  rho_U: 0.16
  rho_I: 0.025
  rho_H: 0.07
  omega_I: 0.006
  omega_H: 0.015
  gamma_I: 0.0005
  gamma_H: 0
  gamma_T: 0.07
  theta_H: 0
  theta_T: 0.05
seed: 1
