# Each individual gives birth at rate lambda and dies at rate mu.
compartments: [X]
transitions:
  birth: {to: X, rate: lambda * X}
  death: {from: X, rate: mu * X}
