"""The map from the real numbers, where samplers move, to each unknown's support."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from epi_cli.arrays import Floats, Vector
from epi_cli.jit import helper
from epi_cli.model.distribution import Distribution
from epi_cli.model.priors import in_dependency_order
from epi_cli.model.structure import Unknown


class Transform(NamedTuple):
    """Each unknown's map: a logit between two bounds, a log beside one, and else a shift and scale.

    Each array has the shape (unknowns,), and the methods take any array that ends in that axis.
    """

    low: Vector
    high: Vector
    shift: Vector
    scale: Vector

    def constrain(self, positions: Floats) -> Floats:
        low, high = self.low, self.high
        with np.errstate(all="ignore"):
            values: Floats = np.select(
                [np.isfinite(high - low), np.isfinite(low), np.isfinite(high)],
                [
                    low + (high - low) / (1 + np.exp(-positions)),
                    low + np.exp(positions),
                    high - np.exp(-positions),
                ],
                self.shift + self.scale * positions,
            )
        return values

    def unconstrain(self, values: Floats) -> Floats:
        with np.errstate(all="ignore"):
            above, below = np.log(values - self.low), np.log(self.high - values)
            has_low, has_high = np.isfinite(self.low), np.isfinite(self.high)
            return np.select(
                [has_low & has_high, has_low, has_high],
                [above - below, above, -below],
                (values - self.shift) / self.scale,
            )


@helper
def constrain_one(
    transform: Transform, i: int, position: float
) -> tuple[float, float, float, float]:
    """Unknown i's value x at a position u, then dx/du, log(dx/du), and the derivative of that log."""
    low, high = transform.low[i], transform.high[i]
    if low > -math.inf and high < math.inf:
        share, rest = 1.0 / (1.0 + math.exp(-position)), 1.0 / (1.0 + math.exp(position))
        slope = (high - low) * share * rest
        return low + (high - low) * share, slope, math.log(slope), rest - share
    if low > -math.inf:
        return low + math.exp(position), math.exp(position), position, 1.0
    if high < math.inf:
        return high - math.exp(-position), math.exp(-position), -position, -1.0
    scale = transform.scale[i]
    return transform.shift[i] + scale * position, scale, math.log(scale), 0.0


def fit_transform(unknowns: Sequence[Unknown]) -> tuple[Transform, Floats, Floats]:
    """The transform for these priors; and, on its scale, their typical values and their widths."""
    typical: dict[str, float] = {}
    spans: dict[str, Floats] = {}
    for unknown in in_dependency_order(list(unknowns)):
        typical[unknown.name], spans[unknown.name] = _typical(unknown.prior, typical)
    centre = np.array([typical[unknown.name] for unknown in unknowns])
    lower, upper = np.array([spans[unknown.name] for unknown in unknowns]).T
    low, high = np.array([unknown.prior.support() for unknown in unknowns]).T.copy()
    transform = Transform(
        low=low, high=high, shift=centre, scale=np.nan_to_num((upper - lower) / 2, nan=1.0)
    )
    widths = (transform.unconstrain(upper) - transform.unconstrain(lower)) / 2
    middle = np.nan_to_num(transform.unconstrain(centre), nan=0, posinf=0, neginf=0)
    return transform, middle, np.nan_to_num(widths, nan=10, posinf=10)


_LEVELS = np.array([0.16, 0.84, 0.499, 0.501, 0.979, 0.981])


def _typical(prior: Distribution, known: dict[str, float]) -> tuple[float, Floats]:
    """A value where the prior is dense, and the span of its middle 68%.

    That is the median, unless the upper tail is denser on the log scale: the median of
    gamma(0.01, 0.01) is 1e-28.
    """
    quantiles = prior.quantile(_LEVELS, known)
    middle, tail = quantiles[2:4], quantiles[4:]
    with np.errstate(all="ignore"):
        is_lopsided = prior.support() == (0, math.inf) and (
            not middle[0] > 0 or np.ptp(np.log(tail)) < 1.5 * np.ptp(np.log(middle))
        )
    value = float(np.mean(tail if is_lopsided else middle))
    return (value if math.isfinite(value) else 1.0), quantiles[:2]
