"""The binomial distribution. `n` need not be whole, so that an ODE's count can be one."""

import math

import numpy as np

from epi_cli.arrays import Pointer
from epi_cli.model.families.family import POSITIVE, Family, scipy_stats
from epi_cli.model.families.special import log_rising_factorial, ratio, xlogy


def log_density(x: float, arguments: Pointer, gradient: Pointer) -> float:
    n, p = arguments[0], arguments[1]
    if not (0.0 <= p <= 1.0 and 0.0 <= x <= n):
        return -math.inf
    log_ways, ways_slope = log_rising_factorial(n - x + 1.0, x)
    gradient[0] = 0.0
    gradient[1] = ways_slope + (math.log1p(-p) if p < 1.0 else 0.0)
    gradient[2] = ratio(x, p) - ratio(n - x, 1.0 - p)
    failures = (n - x) * math.log1p(-p) if n > x else 0.0
    return log_ways - math.lgamma(x + 1.0) + xlogy(x, p) + failures


BINOMIAL = Family(
    name="binomial",
    arguments=("n", "p"),
    requirement="n >= 0 and 0 <= p <= 1",
    is_valid=lambda n, p: (n >= 0) & (n < 1e18) & (p >= 0) & (p <= 1),
    log_density=log_density,
    moments=("n * p", "n * p * (1 - p)"),
    in_scipy=lambda n, p: scipy_stats().binom(np.round(n).astype(np.int64), p),
    support=POSITIVE,
    is_discrete=True,
)
