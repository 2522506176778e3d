# Smallpox in Abakaliki, 1967: only the days of removal are known. The first case was infected on day 0.
model: sir
population: 120
time: {end: 90}
initial: {I: 1}

priors:
  beta: gamma(0.01, 0.01)
  gamma: gamma(0.01, 0.01)

derived:
  R0: beta / gamma

data: {source: abakaliki-1967}
fit: {likelihood: removal_times}
seed: 1
