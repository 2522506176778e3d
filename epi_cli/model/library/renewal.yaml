# Each infection causes Rt others, at times that follow the delay `generation`. So do `imported` cases, of
# whom there are so many a day. The last term stands for the infections before the start, which grew at the
# rate that the first R implies. It fades out along a ramp that has the mean and the sd of the times back
# to an infector. The growth rates are exact for a gamma generation time.
compartments: [S, Infected]
transitions:
  infection:
    from: S
    to: Infected
    rate: >-
      Rt * (delayed(infection + importation, generation)
      + seed * exp(min(first_growth_rate * t, 30)) * min(max(0.5 + (1 - t / first_mean_age)
      / sqrt(12 * generation_cv2), 0), 1))
  importation: {to: Infected, rate: imported}
derived:
  Rt: R * S / N
  growth_rate: (Rt^generation_cv2 - 1) / (generation_cv2 * mean(generation))
  first_growth_rate: (at_start(R)^generation_cv2 - 1) / (generation_cv2 * mean(generation))
  first_mean_age: mean(generation) / max(at_start(R), 1e-6)^generation_cv2
  generation_cv2: max((sd(generation) / mean(generation))^2, 1e-6)
