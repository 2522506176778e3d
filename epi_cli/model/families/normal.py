"""The normal distribution."""

import math

from epi_cli.arrays import Pointer
from epi_cli.model.families.family import Family, scipy_special, scipy_stats
from epi_cli.model.families.special import HALF_LOG_2PI, normal_log_mass


def log_density(x: float, arguments: Pointer, gradient: Pointer) -> float:
    mean, sd = arguments[0], arguments[1]
    if not sd > 0.0:
        return -math.inf
    precision = 1.0 / sd
    z = (x - mean) * precision
    gradient[0] = -z * precision
    gradient[1] = z * precision
    gradient[2] = (z * z - 1.0) * precision
    return float(-0.5 * z * z - math.log(sd) - HALF_LOG_2PI)


def log_mass(low: float, high: float, arguments: Pointer, gradient: Pointer) -> float:
    return normal_log_mass(low, high, arguments, gradient)


NORMAL = Family(
    name="normal",
    arguments=("mean", "sd"),
    scaled=("mean * factor", "sd * factor"),
    requirement="sd > 0",
    is_valid=lambda mean, sd: sd > 0,
    log_density=log_density,
    moments=("mean", "sd^2"),
    in_scipy=lambda mean, sd: scipy_stats().norm(mean, sd),
    quantile=lambda level, mean, sd: mean + sd * scipy_special().ndtri(level),
    draw=lambda rng, mean, sd: rng.normal(mean, sd),
    log_mass=log_mass,
)
