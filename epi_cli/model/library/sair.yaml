# Infection starts without symptoms (A), and may end before any appear.
compartments: [S, A, I, R]
transitions:
  infection: {from: S, to: A, rate: beta * S * (A + I) / N}
  onset: {from: A, to: I, rate: delta * A}
  silent_removal: {from: A, to: R, rate: gamma * A}
  removal: {from: I, to: R, rate: gamma * I}
