"""The log densities of the commonest families under `observe`, for many values at once.

Each is a shortcut for its family's own `log_density`, in vector instructions and with the part that
depends on the value alone worked out beforehand. It takes

    (count, values, known, terms, first, second)

where `first` and `second` hold each value's arguments. It replaces those by the derivatives by them, and
fills `terms` with the log densities. A term is NaN if its value or an argument is at or near the edge of
its range: the family's own function must then be asked. Whole sets of lanes are read and written.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from epi_cli.arrays import Pointer
from epi_cli.compiler.lane_bits import mask
from epi_cli.compiler.lane_math import exp, larger, log1p, positive_log
from epi_cli.compiler.lanes import WIDTH, Lanes, greater, less, load, repeated, store, where
from epi_cli.jit import helper
from epi_cli.model.families.robust_negbin import EXTRA_DISPERSION, OUTLYING_SHARE
from epi_cli.model.families.special import HALF_LOG_2PI, digamma_tail, gamma_tail

_LEAST, _MOST = 1e-100, 1e15
"""Between these, no product or ratio below leaves the range of `positive_log`."""


class LaneDensity(NamedTuple):
    function: Callable[[int, Pointer, Pointer, Pointer, Pointer, Pointer], float]
    known: Callable[[float], float]
    """Gives `known` from a value."""


@helper
def _is_ordinary(argument: Lanes) -> Lanes:
    return greater(argument, _LEAST) * less(argument, _MOST)


@helper
def log_rising_factorials(a: Lanes, n: Lanes) -> tuple[Lanes, Lanes]:
    """As in `families/special.py`. The recurrence keeps two products, each with its derivative by a."""
    above = below = repeated(1.0)
    above_slope = below_slope = value = slope = repeated(0.0)
    is_small = less(a, 10.0)
    if mask(is_small):
        while mask(is_small):
            top, bottom = where(is_small, a + n, 1.0), where(is_small, a, 1.0)
            above, above_slope = above * top, above_slope * top + above * is_small
            below, below_slope = below * bottom, below_slope * bottom + below * is_small
            a += is_small
            is_small = less(a, 10.0)
        value, slope = -positive_log(above / below), below_slope / below - above_slope / above
    near, far = 1.0 / a, 1.0 / (a + n)
    growth = log1p(n * near)
    value += (
        (a - 0.5) * growth + n * (positive_log(a + n) - 1.0) + gamma_tail(far) - gamma_tail(near)
    )
    slope += growth + 0.5 * n * near * far + digamma_tail(near * near) - digamma_tail(far * far)
    return value, slope


@helper
def _negbin_kernel(x: Lanes, mean: Lanes, size: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """As `log_kernel` in `families/negbin.py`."""
    log_rising, rising_slope = log_rising_factorials(size, x)
    log_share, over_sum = -log1p(mean / size), 1.0 / (mean + size)
    return (
        log_rising + size * log_share + x * positive_log(mean * over_sum),
        x / mean - (x + size) * over_sum,
        rising_slope + log_share + (mean - x) * over_sum,
    )


def negbin(
    count: int, values: Pointer, known: Pointer, terms: Pointer, first: Pointer, second: Pointer
) -> float:
    for at in range(0, count, WIDTH):
        x, mean, size = load(values, at), load(first, at), load(second, at)
        is_ordinary = _is_ordinary(mean) * _is_ordinary(size)
        term, by_mean, by_size = _negbin_kernel(x, mean, where(is_ordinary, size, 10.0))
        store(terms, at, where(is_ordinary, term - load(known, at), math.nan))
        store(first, at, by_mean)
        store(second, at, by_size)
    return 0.0


def robust_negbin(
    count: int, values: Pointer, known: Pointer, terms: Pointer, first: Pointer, second: Pointer
) -> float:
    for at in range(0, count, WIDTH):
        x, mean, size = load(values, at), load(first, at), load(second, at)
        is_ordinary = _is_ordinary(mean) * _is_ordinary(size)
        size = where(is_ordinary, size, 10.0)
        shrinkage = 1.0 / (1.0 + EXTRA_DISPERSION * size)
        usual, usual_by_mean, usual_by_size = _negbin_kernel(x, mean, size)
        wide, wide_by_mean, wide_by_size = _negbin_kernel(x, mean, size * shrinkage)
        top = larger(usual, wide)
        outlying = OUTLYING_SHARE * exp(wide - top)
        both = (1.0 - OUTLYING_SHARE) * exp(usual - top) + outlying
        weight, term = outlying / both, top + positive_log(both) - load(known, at)
        store(terms, at, where(is_ordinary, term, math.nan))
        store(first, at, (1.0 - weight) * usual_by_mean + weight * wide_by_mean)
        wide_by_size = wide_by_size * shrinkage * shrinkage
        store(second, at, (1.0 - weight) * usual_by_size + weight * wide_by_size)
    return 0.0


def poisson(
    count: int, values: Pointer, known: Pointer, terms: Pointer, first: Pointer, second: Pointer
) -> float:
    for at in range(0, count, WIDTH):
        x, mean = load(values, at), load(first, at)
        term = x * positive_log(mean) - mean - load(known, at)
        store(terms, at, where(_is_ordinary(mean), term, math.nan))
        store(first, at, x / mean - 1.0)
    return 0.0


def lognormal(
    count: int, values: Pointer, known: Pointer, terms: Pointer, first: Pointer, second: Pointer
) -> float:
    for at in range(0, count, WIDTH):
        log_x, meanlog, sdlog = load(known, at), load(first, at), load(second, at)
        precision = 1.0 / sdlog
        z = (log_x - meanlog) * precision
        term = -0.5 * z * z - positive_log(sdlog) - log_x - HALF_LOG_2PI
        store(terms, at, where(_is_ordinary(sdlog), term, math.nan))
        store(first, at, z * precision)
        store(second, at, (z * z - 1.0) * precision)
    return 0.0


def _log_factorial(x: float) -> float:
    return math.lgamma(x + 1.0) if 0 <= x < _MOST else math.nan


def _log(x: float) -> float:
    return math.log(x) if x > 0 else math.nan


LANE_DENSITIES = {
    "negbin": LaneDensity(negbin, _log_factorial),
    "robust_negbin": LaneDensity(robust_negbin, _log_factorial),
    "poisson": LaneDensity(poisson, _log_factorial),
    "lognormal": LaneDensity(lognormal, _log),
}
"""By the family's name. A family needs none."""
