# One case among a thousand people, below and above R0 = 1.
extends: sir.yaml
time: {end: 200, step: 0.25}
scenarios:
  below: {parameters.beta: 0.15, time.end: 60}
  above: {parameters.beta: 0.3}
