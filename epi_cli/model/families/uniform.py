"""The uniform distribution."""

import math

from epi_cli.arrays import Pointer
from epi_cli.model.families.family import Family, scipy_stats


def log_density(x: float, arguments: Pointer, gradient: Pointer) -> float:
    low, high = arguments[0], arguments[1]
    if not (low <= x <= high and low < high):
        return -math.inf
    gradient[0] = 0.0
    gradient[1] = 1.0 / (high - low)
    gradient[2] = -1.0 / (high - low)
    return -math.log(high - low)


UNIFORM = Family(
    name="uniform",
    arguments=("low", "high"),
    scaled=("low * factor", "high * factor"),
    requirement="low < high",
    is_valid=lambda low, high: low < high,
    log_density=log_density,
    moments=("(low + high) / 2", "(high - low)^2 / 12"),
    in_scipy=lambda low, high: scipy_stats().uniform(low, high - low),
    quantile=lambda level, low, high: low + level * (high - low),
    bounded_by_arguments=True,
)
