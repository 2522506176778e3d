"""The size of a normal value with mean 0."""

import math

from epi_cli.arrays import Pointer
from epi_cli.model.families.family import POSITIVE, Family, scipy_special, scipy_stats
from epi_cli.model.families.special import HALF_LOG_2PI


def log_density(x: float, arguments: Pointer, gradient: Pointer) -> float:
    sd = arguments[0]
    if not (sd > 0.0 and x >= 0.0):
        return -math.inf
    z = x / sd
    gradient[0] = -z / sd
    gradient[1] = (z * z - 1.0) / sd
    return float(-0.5 * z * z - math.log(0.5 * sd) - HALF_LOG_2PI)


HALFNORMAL = Family(
    name="halfnormal",
    arguments=("sd",),
    scaled=("sd * factor",),
    requirement="sd > 0",
    is_valid=lambda sd: sd > 0,
    log_density=log_density,
    moments=("sd * sqrt(2 / pi)", "sd^2 * (1 - 2 / pi)"),
    in_scipy=lambda sd: scipy_stats().halfnorm(scale=sd),
    quantile=lambda level, sd: sd * scipy_special().ndtri((1 + level) / 2),
    support=POSITIVE,
)
