# The flow of SIRS in the plane of S and I. The threshold is at beta = 1.
extends: sirs.yaml
time: {end: 300, step: 0.1}
initial: {I: 10}
solver: {method: rk45, dt: null}
simulate: {phase_plane: [S, I]}
scenarios:
  below: null
  above: null
  beta 0.5: {parameters.beta: 0.5}
  beta 0.8: {parameters.beta: 0.8}
  beta 1.02: {parameters.beta: 1.02, initial.I: 0.2}
  beta 1.5: {parameters.beta: 1.5, initial.I: 0.2}
  beta 2.5: {parameters.beta: 2.5, initial.I: 0.2}
  beta 8: {parameters.beta: 8, initial.I: 0.2}
