# SHAR with infection from outside (rho), intensive care (U) and deaths. A share psi of A is detected.
compartments: [S, H, A, R, U, D]
transitions:
  severe_infection: {from: S, to: H, rate: eta * beta * S * (H + phi * A + rho * N) / N}
  mild_infection: {from: S, to: A, rate: (1 - eta) * beta * S * (H + phi * A + rho * N) / N}
  severe_recovery: {from: H, to: R, rate: gamma * H}
  mild_recovery: {from: A, to: R, rate: gamma * A}
  icu_admission: {from: H, to: U, rate: nu * H}
  icu_recovery: {from: U, to: R, rate: gamma * U}
  death: {from: H, to: D, rate: mu * H}
  icu_death: {from: U, to: D, rate: mu * U}
derived:
  admissions: cumsum(severe_infection)
  icu_admissions: cumsum(icu_admission)
  detected_asymptomatic: psi * cumsum(mild_infection)
  recorded_recoveries: cumsum(severe_recovery) + cumsum(icu_recovery) + psi * cumsum(mild_recovery)
