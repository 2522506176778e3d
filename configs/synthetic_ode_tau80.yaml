# The synthetic ODE study with more measurement noise.
extends: synthetic_ode_tau200.yaml
parameters: {tau: 80}
