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
population: 1000
time:
  end: 12
initial:
  I: 10
parameters:
  beta:
    shape: steps
    every: 6
    values:
    - 0.3314038661545806
    - 0.3280571688547753
  gamma: 0.2
optimize:
  controls:
    beta:
      every: 6
      low: 0.1
      high: 0.4
  running_cost: (0.4 - beta)^2
  limits:
  - I <= 40
seed: 1
