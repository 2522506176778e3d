"""From paths to their outcomes, and to the times at which their policies were on."""
