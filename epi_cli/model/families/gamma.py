"""The gamma distribution, by shape and rate."""

import math

from epi_cli.arrays import Pointer
from epi_cli.model.families.family import POSITIVE, Family, scipy_special, scipy_stats
from epi_cli.model.families.special import digamma


def log_density(x: float, arguments: Pointer, gradient: Pointer) -> float:
    shape, rate = arguments[0], arguments[1]
    if not (shape > 0.0 and rate > 0.0 and x > 0.0):
        return -math.inf
    log_x, log_rate = math.log(x), math.log(rate)
    gradient[0] = (shape - 1.0) / x - rate
    gradient[1] = log_rate + log_x - digamma(shape)
    gradient[2] = shape / rate - x
    return float(shape * log_rate + (shape - 1.0) * log_x - rate * x - math.lgamma(shape))


GAMMA = Family(
    name="gamma",
    arguments=("shape", "rate"),
    scaled=("shape", "rate / factor"),
    requirement="shape > 0 and rate > 0",
    is_valid=lambda shape, rate: (shape > 0) & (rate > 0),
    log_density=log_density,
    moments=("shape / rate", "shape / rate^2"),
    from_moments=("(mean / sd)^2", "mean / sd^2"),
    in_scipy=lambda shape, rate: scipy_stats().gamma(shape, scale=1 / rate),
    quantile=lambda level, shape, rate: scipy_special().gammaincinv(shape, level) / rate,
    support=POSITIVE,
    includes_ends=False,
)
