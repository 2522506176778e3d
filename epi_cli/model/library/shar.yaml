# A share eta of infections is severe (H). The others (A) transmit phi times as much.
compartments: [S, H, A, R]
transitions:
  severe_infection: {from: S, to: H, rate: eta * beta * S * (H + phi * A) / N}
  mild_infection: {from: S, to: A, rate: (1 - eta) * beta * S * (H + phi * A) / N}
  severe_recovery: {from: H, to: R, rate: gamma * H}
  mild_recovery: {from: A, to: R, rate: gamma * A}
