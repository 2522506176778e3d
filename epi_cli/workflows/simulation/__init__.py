"""Running a model at given values or at a fit's draws: `simulate` and `optimize`."""
