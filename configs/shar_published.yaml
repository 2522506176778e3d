# The same six phases at the published values. Only the size of their error is estimated.
extends: shar_italy.yaml
priors: {error: "lognormal(10, 5)"}
observe: {H: "normal(H, error)"}

fit:
  fixed:
    gamma: [0.125, 0.125, 0.125, 0.125, 0.125, 0.127]
    eta: [0.65, 0.9, 0.65, 0.65, 0.85, 0.65]
    phi: [1.3, 1.21, 1.3, 1.3, 1.3, 1.2]
    b0_1: 0.4
    b0_2: 0.2
    b1_2: 0.095
    a_2: 0.38
    tc_2: 16
    b0_3: 0.15
    b1_3: 0.095
    b0_4: 0.1
    b1_4: 0.03
    b0_5: 0.1
    b1_5: 0.003
    b0_6: 0.25
    b1_6: 0.15
    a_6: 0.38
    tc_6: 16
