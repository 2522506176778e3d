"""The binomial distribution whose chance is itself beta(a, b)."""

import math

import numpy as np

from epi_cli.arrays import Pointer
from epi_cli.model.families.family import POSITIVE, Family, scipy_stats
from epi_cli.model.families.special import log_rising_factorial


def log_density(x: float, arguments: Pointer, gradient: Pointer) -> float:
    n, a, b = arguments[0], arguments[1], arguments[2]
    if not (a > 0.0 and b > 0.0 and 0.0 <= x <= n):
        return -math.inf
    ways, ways_slope = log_rising_factorial(n - x + 1.0, x)
    successes, by_a = log_rising_factorial(a, x)
    failures, by_b = log_rising_factorial(b, n - x)
    trials, by_both = log_rising_factorial(a + b, n)
    gradient[0] = 0.0
    gradient[1] = ways_slope - log_rising_factorial(b + n - x, a + x)[1]
    gradient[2], gradient[3] = by_a - by_both, by_b - by_both
    return float(ways - math.lgamma(x + 1.0) + successes + failures - trials)


BETA_BINOMIAL = Family(
    name="beta_binomial",
    arguments=("n", "a", "b"),
    requirement="n >= 0, a > 0 and b > 0",
    is_valid=lambda n, a, b: (n >= 0) & (n < 1e18) & (a > 0) & (b > 0),
    log_density=log_density,
    moments=("n * a / (a + b)", "n * a * b * (a + b + n) / (a + b)^2 / (a + b + 1)"),
    in_scipy=lambda n, a, b: scipy_stats().betabinom(np.round(n).astype(np.int64), a, b),
    support=POSITIVE,
    is_discrete=True,
)
