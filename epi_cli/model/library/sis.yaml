# Infection gives no immunity.
compartments: [S, I]
transitions:
  infection: {from: S, to: I, rate: beta * S * I / N}
  recovery: {from: I, to: S, rate: gamma * I}
