"""The Weibull distribution, by shape and scale."""

import math

import numpy as np

from epi_cli.arrays import Pointer
from epi_cli.model.families.family import POSITIVE, Family, scipy_stats

_SERIES = (0.7797069, 0.4440103, 0.0884238, -0.0165193, -0.0009095, 0.0012366, -0.0001938)
"""1 / shape is u times this polynomial in u = sqrt(log(1 + (sd / mean)^2)), to 2 parts in 100,000."""
_WIDEST = 10
"""The greatest sd, as a multiple of the mean, for which that holds."""


def log_density(x: float, arguments: Pointer, gradient: Pointer) -> float:
    shape, scale = arguments[0], arguments[1]
    if not (shape > 0.0 and scale > 0.0 and x > 0.0):
        return -math.inf
    log_ratio = math.log(x / scale)
    hazard = math.exp(shape * log_ratio)
    gradient[0] = (shape - 1.0 - shape * hazard) / x
    gradient[1] = 1.0 / shape + log_ratio * (1.0 - hazard)
    gradient[2] = shape * (hazard - 1.0) / scale
    return float(math.log(shape / x) + shape * log_ratio - hazard)


def _factorial(x: str) -> str:
    """An expression for Gamma(1 + x), by Stirling's series at x + 5. It is good to 1e-8."""
    z = f"({x} + 5)"
    series = f"1 / (12 * {z}) - 1 / (360 * {z}^3) + 1 / (1260 * {z}^5)"
    factors = " * ".join(f"({x} + {k})" for k in range(1, 5))
    return f"(sqrt(2 * pi) * exp(({z} - 0.5) * log({z}) - {z} + {series}) / ({factors}))"


def _from_moments() -> tuple[str, str]:
    """The shape and the scale. An sd that is too wide gives a shape that is not valid."""
    u = "sqrt(log(1 + (sd / mean)^2))"
    inverse = "(" + " + ".join(f"({c}) * {u}^{k}" for k, c in enumerate(_SERIES, 1)) + ")"
    return f"ifelse(sd <= {_WIDEST} * mean, 1 / {inverse}, 0)", f"mean / {_factorial(inverse)}"


WEIBULL = Family(
    name="weibull",
    arguments=("shape", "scale"),
    scaled=("shape", "scale * factor"),
    requirement=f"shape > 0 and scale > 0, or an sd of at most {_WIDEST} times the mean",
    is_valid=lambda shape, scale: (shape > 0) & (scale > 0),
    log_density=log_density,
    moments=(
        f"scale * {_factorial('1 / shape')}",
        f"scale^2 * ({_factorial('2 / shape')} - {_factorial('1 / shape')}^2)",
    ),
    from_moments=_from_moments(),
    in_scipy=lambda shape, scale: scipy_stats().weibull_min(shape, scale=scale),
    quantile=lambda level, shape, scale: scale * (-np.log1p(-level)) ** (1 / shape),
    support=POSITIVE,
    includes_ends=False,
)
