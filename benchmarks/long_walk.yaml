# Five and a half years of daily cases, with a transmission rate that takes a step each day.
model: sirs
population: 10_000_000
time: {end: 1999}
initial: {I: 20_000, R: 4_000_000}

parameters:
  beta: {shape: linear, every: 1}
  gamma: 1/5
  alpha: 1/200

priors:
  beta: random_walk(lognormal(-1, 0.5), drift)
  drift: lognormal(-4, 1)
  size: lognormal(4, 1)

observe:
  cases: negbin(0.1 * infection, size)

solver: {method: rk4, dt: 1}

data:
  simulate:
    set:
      parameters: {beta: 0.35 + 0.03 * sin(t / 9) + 0.04 * sin(t / 58), size: 100}
      priors: null
seed: 1
