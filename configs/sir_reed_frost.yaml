# The same outbreak in generations of five days.
extends: sir_gillespie.yaml
solver: {method: reed_frost}
