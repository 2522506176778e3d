# SIR with a latent period of mean 1 / sigma.
compartments: [S, E, I, R]
transitions:
  infection: {from: S, to: E, rate: beta * S * I / N}
  onset: {from: E, to: I, rate: sigma * E}
  removal: {from: I, to: R, rate: gamma * I}
