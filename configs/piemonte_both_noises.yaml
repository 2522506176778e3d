# Piemonte with process noise of precision nu and measurement noise of precision tau, both estimated.
extends: piemonte_stochastic.yaml

priors:
  tau: lognormal(log(100), 4)

observe:
  I: lognormal(log(I), 1 / sqrt(tau))
  R: lognormal(log(R), 1 / sqrt(tau))

fit: {likelihood: linear_noise}
