"""`rounded(normal(mean, sd))`: a continuous distribution, rounded to counts.

All that lies under one half is the count 0. With an sd of 0, the count is the rounded mean.
"""

import math
from typing import Any

import numpy as np

from epi_cli.arrays import Pointer
from epi_cli.jit import helper
from epi_cli.model.families.family import Family, scipy_stats
from epi_cli.model.families.special import normal_log_mass


@helper
def _log_mass_between(low: float, high: float, arguments: Pointer, gradient: Pointer) -> float:
    gradient[0] = gradient[1] = gradient[2] = 0.0
    if arguments[1] == 0.0:
        return 0.0 if low <= arguments[0] < high else -math.inf
    log_mass = normal_log_mass(low, high, arguments, gradient)
    return log_mass if log_mass <= 0.0 else -math.inf


def normal_log_density(x: float, arguments: Pointer, gradient: Pointer) -> float:
    if not x >= 0.0:
        return -math.inf
    return _log_mass_between(x - 0.5 if x else -math.inf, x + 0.5, arguments, gradient)


def lognormal_log_density(x: float, arguments: Pointer, gradient: Pointer) -> float:
    if not x >= 0.0:
        return -math.inf
    low = math.log(x - 0.5) if x else -math.inf
    return _log_mass_between(low, math.log(x + 0.5), arguments, gradient)


class _Rounded:
    """The methods of a frozen SciPy distribution that epi needs, for the rounded values of one."""

    def __init__(self, continuous: Any) -> None:
        self.continuous = continuous

    def cdf(self, x: Any) -> Any:
        return np.where(x < 0, 0.0, self.continuous.cdf(np.floor(x) + 0.5))

    def sf(self, x: Any) -> Any:
        return np.where(x < 0, 1.0, self.continuous.sf(np.floor(x) + 0.5))

    def ppf(self, level: Any) -> Any:
        return _counts(self.continuous.ppf(level))

    def isf(self, level: Any) -> Any:
        return _counts(self.continuous.isf(level))

    def rvs(self, size: int, random_state: np.random.Generator) -> Any:
        return _counts(self.continuous.rvs(size=size, random_state=random_state))


def _counts(values: Any) -> Any:
    return np.maximum(np.floor(values + 0.5), 0.0)


ROUNDED = {
    "normal": Family(
        name="rounded normal",
        arguments=("mean", "sd"),
        requirement="sd >= 0",
        is_valid=lambda mean, sd: sd >= 0,
        log_density=normal_log_density,
        in_scipy=lambda mean, sd: _Rounded(scipy_stats().norm(mean, np.maximum(sd, 1e-300))),
        support=(0.0, math.inf),
        is_discrete=True,
    ),
    "lognormal": Family(
        name="rounded lognormal",
        arguments=("log_median", "sdlog"),
        requirement="sdlog >= 0",
        is_valid=lambda meanlog, sdlog: sdlog >= 0,
        log_density=lognormal_log_density,
        in_scipy=lambda meanlog, sdlog: _Rounded(
            scipy_stats().lognorm(np.maximum(sdlog, 1e-300), scale=np.exp(meanlog))
        ),
        support=(0.0, math.inf),
        is_discrete=True,
    ),
}
"""By the name of the continuous family."""
