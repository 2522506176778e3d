# Measles in London, 1950 to 1963, by maximum likelihood (He, Ionides and King 2010).
# The values are the published estimates. Rates are per year, so the model divides them by `year`.
# For the likelihood at these values: --set fit.method=evaluate --set fit.particles=5000
data:
  {source: measles-uk, where: {town: &town London}, from: 1950-01-01, dated_by: end, series: {cases: cases}}
inputs:
  pop: &covariates
    {source: measles-london-covariates, where: {unit: *town}, time: time, date_format: decimal_year,
     shape: linear}
  birthrate: *covariates    # Births per year, four years earlier.
time: {start: 1949-12-30, end: 1963-12-27, step: 7}

model:
  compartments: [S, E, I]    # The immune play no part.
  transitions:
    entry: {to: S, rate: (1 - cohort) * birthrate / year + cohort * birthrate * first_day_of_school}
    infection: {from: S, to: E, per_person: beta * (I + iota)^alpha / pop, noise: sigmaSE * sqrt(year)}
    onset: {from: E, to: I, per_person: sigma / year}
    recovery: {from: I, per_person: gamma / year}
    death: {from: [S, E, I], per_person: mu / year}
initial:
  {S: floor(pop * S_0 / all + 0.5), E: floor(pop * E_0 / all + 0.5), I: floor(pop * I_0 / all + 0.5)}

parameters:
  {R0: 56.8, amplitude: 0.554, alpha: 0.976, iota: 2.9, sigma: 28.9, gamma: 30.4, cohort: 0.557, mu: 0.02,
   sigmaSE: 0.0878, rho: 0.488, psi: 0.116, S_0: 0.0297, E_0: 5.17e-5, I_0: 5.14e-5, R_0: 0.97,
   year: 365.25, all: S_0 + E_0 + I_0 + R_0,
   day: "mod(floor(t) - 1950-01-01, year)",
   first_day_of_school: (day > 250.5) * (day <= 251.5),
   term: (day >= 7) * (day <= 100) + (day >= 115) * (day <= 199) + (day >= 252) * (day <= 300)
     + (day >= 308) * (day <= 356),
   beta: "R0 * (1 + amplitude * ifelse(term, 0.2411 / 0.7589, -1)) * (1 - exp(-(gamma + mu) / year))"}

priors:    # if2 takes only each parameter's range and scale from these.
  {R0: "lognormal(3.5, 1)", amplitude: "uniform(0, 1)", alpha: "lognormal(0, 0.1)", rho: "uniform(0, 1)",
   iota: "lognormal(0, 2)", sigma: "lognormal(3.5, 1)", gamma: "lognormal(3.5, 1)",
   cohort: "uniform(0, 1)", sigmaSE: "lognormal(-2.5, 1)", psi: "lognormal(-2, 1)",
   S_0: "lognormal(-3.5, 0.5)", E_0: "lognormal(-10, 1)", I_0: "lognormal(-10, 1)"}

observe:
  cases: rounded(normal(rho * recovery, sqrt(rho * recovery * (1 - rho + psi^2 * rho * recovery))))
solver: {method: binomial, dt: 1}
fit: {likelihood: particle, method: if2}
seed: 1
