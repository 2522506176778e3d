# Susceptible, infectious, removed.
compartments: [S, I, R]
transitions:
  infection: {from: S, to: I, rate: beta * S * I / N}
  removal: {from: I, to: R, rate: gamma * I}
