# The wrong likelihood: a path of the diffusion, fitted as an ODE with measurement noise.
extends: synthetic_ode_tau200.yaml
parameters: {I0: 30}

data:
  simulate:
    set:
      solver: {method: euler_maruyama, dt: 1, noise_precision: 2}
      observe: null
      parameters.tau: null
      priors.tau: null
  series: {infected: I, removed: R}
