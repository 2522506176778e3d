# SHAR with infection from outside (rho), waning immunity and deaths.
compartments: [S, H, A, R, D]
transitions:
  severe_infection: {from: S, to: H, rate: eta * beta * S * (H + phi * A + rho * N) / N}
  mild_infection: {from: S, to: A, rate: (1 - eta) * beta * S * (H + phi * A + rho * N) / N}
  severe_recovery: {from: H, to: R, rate: gamma * H}
  mild_recovery: {from: A, to: R, rate: gamma * A}
  waning: {from: R, to: S, rate: alpha * R}
  death: {from: H, to: D, rate: mu * H}
