# Hospital beds in Italy in 2020: SHAR by least squares, in six phases that each restart from data.
# The priors serve only as bounds.
model: shar
population: 60_000_000
time: {start: 2020-02-24, end: 2021-01-01}

parameters:
  gamma: {shape: phases}
  eta: {shape: phases}
  phi: {shape: phases}

phases:
  onset:
    start: 2020-02-24
    restart: true
    parameters:
      beta: b0_1
  lockdown:
    start: 2020-03-10
    restart: true
    clock: s
    parameters:
      beta: b0_2 * logistic(a_2 * (tc_2 - s)) + b1_2 * logistic(a_2 * (s - tc_2))
  reopening:
    start: 2020-05-04
    restart: true
    clock: s
    parameters:
      beta: b0_3 * (1 + b1_3 * cos(2 * pi * s / 365))
  summer:
    start: 2020-07-19
    restart: true
    clock: s
    parameters:
      beta: b0_4 * (1 + b1_4 * cos(2 * pi * s / 365))
  autumn:
    start: 2020-10-08
    restart: true
    clock: s
    parameters:
      beta: b0_5 * (1 + b1_5 * cos(2 * pi * s / 365))
  second_wave:
    start: 2020-11-07
    restart: true
    clock: s
    parameters:
      beta: b0_6 * logistic(a_6 * (tc_6 - s)) + b1_6 * logistic(a_6 * (s - tc_6))

priors:
  gamma: uniform(0, 1)
  eta: uniform(0, 1)
  phi: uniform(0, 5)
  b0_1: uniform(0, 3)
  b0_2: uniform(0, 3)
  b1_2: uniform(0, 3)
  a_2: uniform(0, 2)
  tc_2: uniform(0, 54)
  b0_3: uniform(0, 3)
  b1_3: uniform(0, 1)
  b0_4: uniform(0, 3)
  b1_4: uniform(0, 1)
  b0_5: uniform(0, 3)
  b1_5: uniform(0, 1)
  b0_6: uniform(0, 3)
  b1_6: uniform(0, 3)
  a_6: uniform(0, 2)
  tc_6: uniform(0, 55)

solver: {method: rk4, dt: 0.5}

data:
  source: dpc-italy
  time: data
  series:
    H: totale_ospedalizzati
    A: isolamento_domiciliare
    R: dimessi_guariti + deceduti

observe:
  H: normal(H, 1)

fit: {method: least_squares}
seed: 1
