"""The exponential distribution, by its rate."""

import math

import numpy as np

from epi_cli.arrays import Pointer
from epi_cli.model.families.family import POSITIVE, Family, scipy_stats


def log_density(x: float, arguments: Pointer, gradient: Pointer) -> float:
    rate = arguments[0]
    if not (rate > 0.0 and x >= 0.0):
        return -math.inf
    gradient[0] = -rate
    gradient[1] = 1.0 / rate - x
    return float(math.log(rate) - rate * x)


EXPONENTIAL = Family(
    name="exponential",
    arguments=("rate",),
    scaled=("rate / factor",),
    requirement="rate > 0",
    is_valid=lambda rate: rate > 0,
    log_density=log_density,
    moments=("1 / rate", "1 / rate^2"),
    in_scipy=lambda rate: scipy_stats().expon(scale=1 / rate),
    quantile=lambda level, rate: -np.log1p(-level) / rate,
    support=POSITIVE,
)
