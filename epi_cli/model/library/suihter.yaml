# Susceptible, undetected, isolated at home, hospitalised, threatened (intensive care), extinct, recovered.
compartments: [S, U, I, H, T, E, R]
transitions:
  infection: {from: S, to: U, rate: S * (beta_U * U + beta_I * I + beta_H * H) / N}
  detection: {from: U, to: I, rate: delta * U}
  undetected_recovery: {from: U, to: R, rate: rho_U * U}
  home_recovery: {from: I, to: R, rate: rho_I * I}
  admission: {from: I, to: H, rate: omega_I * I}
  home_death: {from: I, to: E, rate: gamma_I * I}
  hospital_recovery: {from: H, to: R, rate: rho_H * H}
  icu_admission: {from: H, to: T, rate: omega_H * H}
  discharge: {from: H, to: I, rate: theta_H * H}
  hospital_death: {from: H, to: E, rate: gamma_H * H}
  icu_discharge: {from: T, to: H, rate: theta_T * T}
  icu_death: {from: T, to: E, rate: gamma_T * T}
