# The Piemonte diffusion over the whole file: two years, and 55 knots.
extends: piemonte_stochastic.yaml
time: {start: 2020-02-24, end: 2022-04-01}
initial: null
priors: {beta: "random_walk(lognormal(0, 1), 0.5)", odds_I: null, odds_R: null}
data: {from: null}
