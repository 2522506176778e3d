"""The map from the real numbers, where samplers move, to each estimated parameter's support."""

import math
from typing import NamedTuple

import numpy as np

from epi_cli.arrays import Floats, Vector
from epi_cli.jit import helper


class Transform(NamedTuple):
    """Each parameter's map: a logit between two bounds, a log beside one, and else a shift and scale.

    Each array has the shape (parameters,), and the methods take any array that ends in that axis.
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
    """Parameter i's value x at a position u, then dx/du, log(dx/du), and that log's derivative."""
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
