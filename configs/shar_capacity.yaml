# The mildest weekly restrictions that keep 60,000 beds enough, in a wave that would need far more.
model: shar
population: 60_000_000
time: {end: 182}
initial: {H: 2000, A: 20_000}
parameters: {beta: usual, usual: 0.17, eta: 0.1, phi: 1.3, gamma: 1/8}

optimize:
  controls:
    beta: {every: 7, low: 0.05, high: 0.17}
  running_cost: (1 - beta / usual)^2
  limits: [H <= 60_000]
seed: 1
