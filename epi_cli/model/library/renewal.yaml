# Each infection causes Rt others, at times that follow the delay `generation`. So do `imported` cases, of
# whom there are so many a day. Until a whole generation has passed, infections grow at the rate that R
# implies, and come to `seed` a day. The growth rates are exact for a gamma generation time.
compartments: [S, Infected]
transitions:
  infection:
    from: S
    to: Infected
    rate: >-
      S / N * ifelse(t < lead_in, seed * exp(first_growth_rate * min(t - lead_in, 0)),
      R * delayed(infection + importation, generation))
  importation: {to: Infected, rate: imported}
derived:
  Rt: R * S / N
  growth_rate: (Rt^generation_cv2 - 1) / (generation_cv2 * mean(generation))
  first_growth_rate: (at_start(R)^generation_cv2 - 1) / (generation_cv2 * mean(generation))
  generation_cv2: max((sd(generation) / mean(generation))^2, 1e-6)
  lead_in: mean(generation) + 3 * sd(generation)
