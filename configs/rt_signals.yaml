# One Rt from cases, admissions and wastewater. Each has its own delay, scale and noise.
extends: rt.yaml
data:
  path: inputs/signals.csv
  interval: {wastewater: 1}    # A sample is of its own day, however far apart they are.
parameters:
  to_admission: gamma(mean=11, sd=5)
  shedding: gamma(mean=6, sd=4)    # How a case's virus in the sewers is spread over the days.
priors:
  admitted: lognormal(-3, 1.5)     # For each reported case. So `infection` counts those that are reported.
  shed: lognormal(0, 3)
  admissions_size: lognormal(3.5, 1.5)
  wastewater_sd: lognormal(-1, 0.7)
observe:
  admissions: negbin(admitted * delayed(infection, to_admission), admissions_size)
  wastewater: lognormal(log(shed * delayed(infection, shedding)), wastewater_sd)
