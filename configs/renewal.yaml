# The renewal equation: an epidemic with any generation time, begun by 100 imported cases on the first day.
model:
  compartments: [S, Infected]
  transitions:
    importation: {to: Infected, rate: 100 * (t < 1)}
    infection:
      from: S
      to: Infected
      rate: R0 * S / N * delayed(infection + importation, gamma(mean=generation_time, sd=generation_sd))
population: 1_000_000
time: {end: 300}
parameters: {R0: 2, generation_time: 12, generation_sd: 2}
