# The synthetic diffusion study with little process noise.
extends: synthetic_diffusion_nu2.yaml
parameters: {nu: 80}
