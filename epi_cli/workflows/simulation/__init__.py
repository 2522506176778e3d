"""Running a model at given values: `simulate`, `compare-variants` and `optimize`."""
