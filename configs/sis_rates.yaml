# SIS at eight rates of infection, from none to three and a half times the rate of recovery.
extends: sis.yaml
time: {end: 20, step: 0.05}
simulate: null
scenarios:
  beta 0: {parameters.beta: 0}
  beta 0.5: {parameters.beta: 0.5}
  beta 1: {parameters.beta: 1}
  beta 1.5: {parameters.beta: 1.5}
  beta 2: {parameters.beta: 2}
  beta 2.5: {parameters.beta: 2.5}
  beta 3: {parameters.beta: 3}
  beta 3.5: {parameters.beta: 3.5}
