# SIR with deaths.
compartments: [S, I, R, D]
transitions:
  infection: {from: S, to: I, rate: beta * S * I / N}
  removal: {from: I, to: R, rate: gamma * I}
  death: {from: I, to: D, rate: mu * I}
