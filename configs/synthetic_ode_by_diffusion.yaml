# The wrong likelihood: an ODE with measurement noise, fitted as a path of the diffusion.
extends: synthetic_diffusion_nu2.yaml
parameters: {I0: 3}

data:
  simulate:
    set:
      solver: {method: rk4, dt: 0.5, noise_precision: null}
      observe:
        infected: lognormal(log(I), 1 / sqrt(200))
        removed: lognormal(log(R), 1 / sqrt(200))
      parameters.nu: null
      priors.nu: null
  series: {I: infected, R: removed}

# Left free, I0 would form a funnel with beta[0]: as that goes to 0, so does the noise of the first step.
fit: {fixed: [I0]}
