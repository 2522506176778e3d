"""The distribution whose logarithm is normal."""

import math

import numpy as np

from epi_cli.arrays import Pointer
from epi_cli.model.families.family import POSITIVE, Family, scipy_special, scipy_stats
from epi_cli.model.families.special import HALF_LOG_2PI, normal_log_mass


def log_density(x: float, arguments: Pointer, gradient: Pointer) -> float:
    meanlog, sdlog = arguments[0], arguments[1]
    if not (sdlog > 0.0 and x > 0.0):
        return -math.inf
    precision = 1.0 / sdlog
    log_x = math.log(x)
    z = (log_x - meanlog) * precision
    gradient[0] = -(z * precision + 1.0) / x
    gradient[1] = z * precision
    gradient[2] = (z * z - 1.0) * precision
    return float(-0.5 * z * z - math.log(sdlog) - log_x - HALF_LOG_2PI)


def log_mass(low: float, high: float, arguments: Pointer, gradient: Pointer) -> float:
    log_low = math.log(low) if low > 0.0 else -math.inf
    return normal_log_mass(log_low, math.log(high), arguments, gradient)


LOGNORMAL = Family(
    name="lognormal",
    arguments=("meanlog", "sdlog"),
    scaled=("meanlog + log(factor)", "sdlog"),
    requirement="sdlog > 0",
    is_valid=lambda meanlog, sdlog: sdlog > 0,
    log_density=log_density,
    moments=("exp(meanlog + sdlog^2 / 2)", "(exp(sdlog^2) - 1) * exp(2 * meanlog + sdlog^2)"),
    from_moments=("log(mean) - log(1 + (sd / mean)^2) / 2", "sqrt(log(1 + (sd / mean)^2))"),
    in_scipy=lambda meanlog, sdlog: scipy_stats().lognorm(sdlog, scale=np.exp(meanlog)),
    quantile=lambda level, meanlog, sdlog: np.exp(meanlog + sdlog * scipy_special().ndtri(level)),
    draw=lambda rng, meanlog, sdlog: rng.lognormal(meanlog, sdlog),
    support=POSITIVE,
    includes_ends=False,
    log_mass=log_mass,
)
