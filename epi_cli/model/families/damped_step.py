"""One step of a `random_walk` prior that has a mean, a trend or heavy tails.

    log x = log previous + reversion * log(mean / previous) + trend * log(previous / earlier) + sd * e

e has Student's t distribution with `df` degrees of freedom, which from `NORMAL_DF` on is the normal.
"""

import math
from typing import Any

import numpy as np

from epi_cli.arrays import Pointer
from epi_cli.model.families.family import POSITIVE, Family, scipy_stats
from epi_cli.model.families.special import HALF_LOG_2PI, digamma

NORMAL_DF = 1e9


def log_density(x: float, arguments: Pointer, gradient: Pointer) -> float:
    previous, sd, earlier, mean = arguments[0], arguments[1], arguments[2], arguments[3]
    reversion, trend, df = arguments[4], arguments[5], arguments[6]
    if not (x > 0.0 and previous > 0.0 and sd > 0.0 and earlier > 0.0 and mean > 0.0 and df > 0.0):
        return -math.inf
    gap, slope = math.log(mean / previous), math.log(previous / earlier)
    z = (math.log(x / previous) - reversion * gap - trend * slope) / sd
    if df >= NORMAL_DF:
        pull, log_standard = z, -0.5 * z * z - HALF_LOG_2PI
        gradient[7] = 0.0
    else:
        half, spread = 0.5 * (df + 1.0), math.log1p(z * z / df)
        pull = (df + 1.0) * z / (df + z * z)
        constant = math.lgamma(half) - math.lgamma(0.5 * df) - 0.5 * math.log(df * math.pi)
        log_standard = constant - half * spread
        gradient[7] = 0.5 * (digamma(half) - digamma(0.5 * df) - spread + (pull * z - 1.0) / df)
    by_location = pull / sd
    gradient[0] = -(by_location + 1.0) / x
    gradient[1] = by_location * (1.0 - reversion + trend) / previous
    gradient[2] = (pull * z - 1.0) / sd
    gradient[3] = -by_location * trend / earlier
    gradient[4] = by_location * reversion / mean
    gradient[5] = by_location * gap
    gradient[6] = by_location * slope
    return float(log_standard - math.log(sd * x))


class _LogStudent:
    """The methods of a frozen SciPy distribution that priors need, for the exp of a t variable."""

    def __init__(self, df: Any, location: Any, scale: Any) -> None:
        self.df, self.location, self.scale = df, location, scale

    def _standard(self, x: Any) -> Any:
        return (np.log(np.maximum(x, 0.0)) - self.location) / self.scale

    def cdf(self, x: Any) -> Any:
        return scipy_stats().t.cdf(self._standard(x), self.df)

    def sf(self, x: Any) -> Any:
        return scipy_stats().t.sf(self._standard(x), self.df)

    def ppf(self, level: Any) -> Any:
        return np.exp(self.location + self.scale * scipy_stats().t.ppf(level, self.df))

    def isf(self, level: Any) -> Any:
        return np.exp(self.location + self.scale * scipy_stats().t.isf(level, self.df))

    def rvs(self, size: int, random_state: np.random.Generator) -> Any:
        return np.exp(self.location + self.scale * random_state.standard_t(self.df, size))


def _in_scipy(
    previous: Any, sd: Any, earlier: Any, mean: Any, reversion: Any, trend: Any, df: Any
) -> _LogStudent:
    drift = reversion * np.log(mean / previous) + trend * np.log(previous / earlier)
    return _LogStudent(df, np.log(previous) + drift, sd)


def _is_valid(
    previous: Any, sd: Any, earlier: Any, mean: Any, _reversion: Any, _trend: Any, df: Any
) -> Any:
    return (previous > 0) & (sd > 0) & (earlier > 0) & (mean > 0) & (df > 0)


DAMPED_STEP = Family(
    name="random_walk",
    arguments=("previous", "sd", "earlier", "mean", "reversion", "trend", "df"),
    requirement="sd > 0, mean > 0 and df > 0",
    is_valid=_is_valid,
    log_density=log_density,
    in_scipy=_in_scipy,
    support=POSITIVE,
    includes_ends=False,
)
