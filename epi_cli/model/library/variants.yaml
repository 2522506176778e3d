# SIR with competing variants that give full immunity to each other. List them under `variants`.
compartments: [S, I, R]
by_variant: [I, R]
transitions:
  infection: {from: S, to: I, rate: beta * S * I / N}
  removal: {from: I, to: R, rate: gamma * I}
