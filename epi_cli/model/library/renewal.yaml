# Each infection causes Rt others, at times that follow the delay `generation`. So do `imported` cases, of
# whom there are so many a day. The first `lead_in` days hold the infections that lead up to the rest:
# whoever caused those, they grow at the rate that `R_before` implies, and come to `seed` a day.
compartments: [S, Infected]
transitions:
  infection:
    from: S
    to: Infected
    rate: >-
      S / N * ifelse(t < lead_in, seed * exp(seed_growth * min(t - lead_in, 0)),
      R * delayed(infection + importation, generation))
  importation: {to: Infected, rate: imported}
derived:
  # The growth rates are exact for a gamma generation time.
  Rt: R * S / N
  growth_rate: (Rt^generation_cv2 - 1) / (generation_cv2 * mean(generation))
  seed_growth: (R_before^generation_cv2 - 1) / (generation_cv2 * mean(generation))
  generation_cv2: max((sd(generation) / mean(generation))^2, 1e-6)
