name: small
model:
  compartments:
  - S
  - I
  - R
  transitions:
    infection:
      from: S
      to: I
      rate: beta * S * I / N
    removal:
      from: I
      to: R
      rate: gamma * I
  by_variant:
  - I
  - R
population: 1000
time:
  end: 8
variants:
  old:
    initial: 20
    beta: 0.2
  new:
    initial: 2
    beta: 0.8
parameters:
  gamma: 0.2
output:
  paths: 1
seed: 1
