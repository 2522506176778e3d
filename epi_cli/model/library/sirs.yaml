# SIR with immunity that lasts 1 / alpha on average.
compartments: [S, I, R]
transitions:
  infection: {from: S, to: I, rate: beta * S * I / N}
  removal: {from: I, to: R, rate: gamma * I}
  waning: {from: R, to: S, rate: alpha * R}
