"""Confidence intervals from the points of a profile likelihood."""

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from epi_cli.arrays import Floats

GRID = 2001
SPAN, NARROW_SPAN = 0.75, 0.35
"""The share of the points that each local quadratic is fitted to; and that where they are precise."""
NEAR_THE_TOP = 12.0
"""Noisy points are smoothed out to the last within this of the highest. Beyond, it is no quadratic."""


@dataclass(frozen=True)
class Curve:
    """A profile on a fine grid."""

    grid: Floats
    heights: Floats
    inflation: float = 1.0
    """1 + the Monte Carlo variance of the maximum's place over its statistical variance."""

    def interval(self, drop: float) -> tuple[float, float]:
        """The outermost places within `drop` of the top. An end that the grid cuts off is NaN."""
        inside = np.flatnonzero(self.heights >= self.heights.max() - drop)
        return (
            float(self.grid[inside[0]]) if inside[0] > 0 else np.nan,
            float(self.grid[inside[-1]]) if inside[-1] < len(self.grid) - 1 else np.nan,
        )


def dips(heights: Floats) -> Floats:
    """How far each point lies below higher ones on both sides of it. With one smooth peak, all are 0."""
    heights = np.maximum(heights, -1e300)
    sides = np.minimum(np.maximum.accumulate(heights), np.maximum.accumulate(heights[::-1])[::-1])
    return np.asarray(sides - heights)


def wilks_drop(level: float) -> float:
    """The fall in log likelihood at the ends of an interval: half a chi-squared quantile."""
    return NormalDist().inv_cdf((1 + level) / 2) ** 2 / 2


def squares_drop(level: float, rows: int, estimated: int) -> float:
    """`wilks_drop` for least squares, whose variance is estimated (Bates and Watts 1988, section 6.1)."""
    from scipy.special import stdtrit

    freedom = rows - estimated
    if freedom < 1:
        return np.inf
    return float(rows / 2 * np.log1p(stdtrit(freedom, (1 + level) / 2) ** 2 / freedom))


def exact_curve(places: Floats, heights: Floats) -> Curve:
    """The curve through exact points, in rising order of place.

    What is interpolated is the signed root of the fall from the top, which is nearly a straight line.
    """
    from scipy.interpolate import PchipInterpolator

    top = heights.argmax()
    roots = np.sign(places - places[top]) * np.sqrt(np.minimum(heights[top] - heights, 1e12))
    grid = _grid(places)
    return Curve(grid, heights[top] - PchipInterpolator(places, roots)(grid) ** 2)


def smoothed_curve(places: Floats, heights: Floats) -> Curve:
    """The Monte Carlo adjusted profile of Ionides, Breto, Park, Smith and King (2017).

    The points are smoothed by local quadratics. The one at the top, c + b x - a x^2, peaks at b / (2 a),
    whose statistical variance is 1 / (2 a). The residuals give its Monte Carlo variance, by the delta
    method. Unlike the paper, this leaves out the flanks, far below the top. A low point between
    high ones stays in: it shows the noise.
    """
    near = np.flatnonzero(heights >= heights.max() - NEAR_THE_TOP)
    near = np.arange(near[0], near[-1] + 1)
    near = near[np.isfinite(heights[near])]
    if len(near) < 6:
        return exact_curve(places, heights)
    rough = exact_curve(places, heights)
    places, heights = places[near], heights[near]
    inside = (places[0] <= rough.grid) & (rough.grid <= places[-1])
    coarse, span = np.linspace(places[0], places[-1], 200), _span(places, heights)
    fitted = [_local_quadratic(places, heights, at, span)[0][0] for at in coarse]
    smooth = np.where(inside, np.interp(rough.grid, coarse, fitted), rough.heights)
    # Outside, the curve goes on from where the smooth part ends.
    smooth += np.select(
        [rough.grid < places[0], rough.grid > places[-1]],
        [fitted[0] - heights[0], fitted[-1] - heights[-1]],
    )
    peak = rough.grid[smooth.argmax()]
    (_, b, minus_a), covariance = _local_quadratic(places, heights, peak, span)
    if minus_a >= 0:  # There is no peak to misplace.
        return Curve(rough.grid, smooth)
    slopes = np.array([0.0, -1 / (2 * minus_a), b / (2 * minus_a**2)])
    return Curve(rough.grid, smooth, 1 - 2 * minus_a * float(slopes @ covariance @ slopes))


def _grid(places: Floats) -> Floats:
    """Fine steps, which are finest where the points are closest."""
    return np.interp(np.linspace(0, len(places) - 1, GRID), np.arange(len(places)), places)


def _span(places: Floats, heights: Floats) -> float:
    """The smoother's span: the narrow one if that predicts each inner point from the others far better.

    The wide one bends a lopsided profile out of shape, which is a fair price only where points are noisy.
    """

    def misfit(span: float) -> float:
        total = 0.0
        for left_out in range(1, len(places) - 1):
            others = np.delete(places, left_out), np.delete(heights, left_out)
            total += abs(
                _local_quadratic(*others, places[left_out], span)[0][0] - heights[left_out]
            )
        return total

    return NARROW_SPAN if len(places) > 8 and misfit(NARROW_SPAN) < 0.6 * misfit(SPAN) else SPAN


def _local_quadratic(
    places: Floats, heights: Floats, centre: float, span: float
) -> tuple[Floats, Floats]:
    """The coefficients of 1, x and x^2 around `centre`, by tricube weights; and their covariance."""
    offsets = places - centre
    count = min(max(round(span * len(places)), 6), len(places))
    reach = 1.001 * np.sort(np.abs(offsets))[count - 1]
    weights = np.maximum(1 - np.abs(offsets / reach) ** 3, 0) ** 3
    design = np.vander(offsets / reach, 3, increasing=True)
    smoother = np.linalg.pinv(design * weights[:, None] ** 0.5) * weights**0.5
    coefficients = smoother @ heights
    leftover = np.eye(len(places)) - design @ smoother
    variance = weights @ (leftover @ heights) ** 2 / (weights @ np.sum(leftover**2, axis=1))
    units = reach ** -np.arange(3.0)
    return coefficients * units, variance * (smoother @ smoother.T) * np.outer(units, units)
