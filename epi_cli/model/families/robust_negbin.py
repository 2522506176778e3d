"""A negative binomial distribution that allows for outliers.

A share w of the values has the same mean but the much smaller size k' = 1 / (1 / size + 1 / 2):

    p(x) = (1 - w) negbin(x | mean, size) + w negbin(x | mean, k')

So one odd row, such as a holiday's, neither bends the fitted curve nor widens every interval.
"""

import math
from typing import Any

import numpy as np

from epi_cli.arrays import Floats, Pointer
from epi_cli.model.families.family import POSITIVE, Family
from epi_cli.model.families.negbin import NEGBIN, log_kernel

OUTLYING_SHARE = 0.02
EXTRA_DISPERSION = 0.5
"""What an outlier adds to 1 / size, which is the squared coefficient of variation of large counts."""


def log_density(x: float, arguments: Pointer, gradient: Pointer) -> float:
    mean, size = arguments[0], arguments[1]
    if not (mean >= 0.0 and size > 0.0 and x >= 0.0):
        return -math.inf
    shrinkage = 1.0 / (1.0 + EXTRA_DISPERSION * size)
    usual, usual_by_mean, usual_by_size = log_kernel(x, mean, size)
    wide, wide_by_mean, wide_by_size = log_kernel(x, mean, size * shrinkage)
    top = max(usual, wide)
    if top == -math.inf:
        return -math.inf
    outlying = OUTLYING_SHARE * math.exp(wide - top)
    both = (1.0 - OUTLYING_SHARE) * math.exp(usual - top) + outlying
    weight = outlying / both
    gradient[0] = 0.0
    gradient[1] = (1.0 - weight) * usual_by_mean + weight * wide_by_mean
    gradient[2] = (1.0 - weight) * usual_by_size + weight * wide_by_size * shrinkage * shrinkage
    return float(top + math.log(both) - math.lgamma(x + 1.0))


def _wide_size(size: Any) -> Any:
    return size / (1 + EXTRA_DISPERSION * size)


def sizes_given(count: float, mean: Floats, size: Floats, rng: np.random.Generator) -> Floats:
    """For each mean, the usual size or an outlier's, drawn by how likely each makes a count."""
    usual, wide = (NEGBIN.in_scipy(mean, each).logpmf(count) for each in (size, _wide_size(size)))
    log_odds = math.log(OUTLYING_SHARE / (1 - OUTLYING_SHARE)) + wide - usual
    return np.where(rng.logistic(size=len(mean)) < log_odds, _wide_size(size), size)


def _draw(rng: np.random.Generator, mean: Any, size: Any) -> Any:
    assert NEGBIN.draw is not None
    is_outlier = rng.random(np.shape(mean)) < OUTLYING_SHARE
    return NEGBIN.draw(rng, mean, np.where(is_outlier, _wide_size(size), size))


class _Mixture:
    """The methods of a frozen SciPy distribution that epi needs."""

    def __init__(self, mean: Any, size: Any) -> None:
        self.usual, self.wide = NEGBIN.in_scipy(mean, size), NEGBIN.in_scipy(mean, _wide_size(size))

    def cdf(self, x: Any) -> Any:
        return (1 - OUTLYING_SHARE) * self.usual.cdf(x) + OUTLYING_SHARE * self.wide.cdf(x)

    def sf(self, x: Any) -> Any:
        return (1 - OUTLYING_SHARE) * self.usual.sf(x) + OUTLYING_SHARE * self.wide.sf(x)

    def ppf(self, level: Any) -> Any:
        """By bisection, since a mixture's quantile lies between those of its parts."""
        low, high = np.sort([self.usual.ppf(level), self.wide.ppf(level)], axis=0)
        low = np.where(np.isinf(high), high, low)
        while np.any(high - low > 1e-12 * high):
            middle = np.floor((low + high) / 2)
            is_reached = self.cdf(middle) >= level
            low, high = np.where(is_reached, low, middle + 1), np.where(is_reached, middle, high)
        return high

    def isf(self, level: Any) -> Any:
        return self.ppf(1 - level)


ROBUST_NEGBIN = Family(
    name="robust_negbin",
    arguments=NEGBIN.arguments,
    requirement=NEGBIN.requirement,
    is_valid=NEGBIN.is_valid,
    log_density=log_density,
    moments=("mean", f"mean + mean^2 * (1 / size + {OUTLYING_SHARE * EXTRA_DISPERSION})"),
    in_scipy=_Mixture,
    draw=_draw,
    support=POSITIVE,
    is_discrete=True,
)
