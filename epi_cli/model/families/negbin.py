"""The negative binomial distribution, whose variance is mean + mean^2 / size."""

import math
from typing import Any

import numpy as np

from epi_cli.arrays import Pointer
from epi_cli.jit import helper
from epi_cli.model.families.family import POSITIVE, Family, scipy_stats
from epi_cli.model.families.special import log_rising_factorial, ratio, xlogy


@helper
def log_kernel(x: float, mean: float, size: float) -> tuple[float, float, float]:
    """The log probability plus log(x!), and its derivatives by the mean and by the size."""
    log_share = -math.log1p(mean / size)
    log_rising, rising_slope = log_rising_factorial(size, x)
    return (
        log_rising + size * log_share + xlogy(x, mean / (mean + size)),
        ratio(x, mean) - (x + size) / (mean + size),
        rising_slope + log_share + (mean - x) / (mean + size),
    )


def log_density(x: float, arguments: Pointer, gradient: Pointer) -> float:
    mean, size = arguments[0], arguments[1]
    if not (mean >= 0.0 and size > 0.0 and x >= 0.0):
        return -math.inf
    gradient[0] = 0.0
    value, gradient[1], gradient[2] = log_kernel(x, mean, size)
    return float(value - math.lgamma(x + 1.0))


def _in_scipy(mean: Any, size: Any) -> Any:
    return scipy_stats().nbinom(size, size / (size + mean))


NEGBIN = Family(
    name="negbin",
    arguments=("mean", "size"),
    requirement="mean >= 0 and size > 0",
    is_valid=lambda mean, size: (mean >= 0) & (size > 0) & (mean + mean / np.sqrt(size) < 1e17),
    log_density=log_density,
    moments=("mean", "mean + mean^2 / size"),
    # SciPy's success probability rounds to 1 if the size is huge; by then the distribution is Poisson.
    in_scipy=lambda mean, size: _in_scipy(mean, np.minimum(size, 1e9 * (1 + mean))),
    draw=lambda rng, mean, size: rng.poisson(np.minimum(rng.gamma(size, mean / size), 1e18)),
    support=POSITIVE,
    is_discrete=True,
)
