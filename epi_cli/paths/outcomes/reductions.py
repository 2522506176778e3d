"""`total`, `peak`, `peak_time` and `final`, over the part of their span that some paths cover."""

from typing import NamedTuple

import numpy as np

from epi_cli.arrays import Floats, Integers
from epi_cli.model.decisions.outcomes import FINAL, PEAK_TIME, TOTAL
from epi_cli.model.shapes import YEAR
from epi_cli.model.structure import Reduction
from epi_cli.paths.outcomes.points import Points
from epi_cli.spec.dimensions import count_of
from epi_cli.spec.evaluate import Variables, evaluate


class Reduced(NamedTuple):
    """A reduction so far. Both arrays are (paths, strata)."""

    values: Floats
    times: Floats
    """When a peak or a final value was read. It is -inf if none was, and for a total."""

    def followed_by(self, later: "Reduced", function: str) -> "Reduced":
        if function == TOTAL:
            return Reduced(self.values + later.values, self.times)
        is_later = later.times > self.times
        if function != FINAL:
            is_later &= (later.values > self.values) | np.isinf(self.times)
        return Reduced(
            *(np.where(is_later, new, old) for old, new in zip(self, later, strict=True))
        )


def reduce(
    reduction: Reduction, rows: Points, points: Points, count: int, is_smooth: bool
) -> Reduced:
    """One reduction of `count` paths, whose `points` are their `rows` and their switches.

    `is_smooth` says that they solve an ODE, so that a peak may lie between the points.
    """
    if reduction.function == TOTAL:
        return _total(reduction, points, count)
    if rows.model.reads_counts(reduction.tree):  # A count is then that of a whole unit.
        timeline = rows.model.timeline
        is_end = np.isin(rows.times[0], timeline.multiples(timeline.unit_days, rows.times[0, -1]))
        is_end[[0, -1]] = True
        units = rows.only(is_end)
        times, variables = units.times[:, 1:], units.at_ends()
        is_within, is_smooth = (reduction.start < times) & (times <= reduction.end), False
    else:
        times, variables = points.times, points.at_points()
        is_within = (reduction.start <= times) & (times <= reduction.end)
    values = _by_stratum(reduction, variables, (count, times.shape[1]))
    times = np.broadcast_to(times[..., None], values.shape)
    if reduction.function == FINAL:
        ranks = np.where(is_within[..., None], np.arange(values.shape[1])[:, None], -np.inf)
    else:
        ranks = np.where(is_within[..., None] & ~np.isnan(values), values, -np.inf)
    ranks = np.broadcast_to(ranks, values.shape)
    best = ranks.argmax(axis=1)
    when = _pick(times, best)
    if reduction.function == PEAK_TIME and is_smooth:
        is_corner = _pick(np.broadcast_to(points.is_switch[..., None], values.shape), best)
        when = np.where(is_corner, when, _vertex(times, ranks, best))
    is_read = _pick(ranks, best) > -np.inf
    return Reduced(np.where(is_read, _pick(values, best), np.nan), np.where(is_read, when, -np.inf))


def _by_stratum(reduction: Reduction, variables: Variables, shape: tuple[int, int]) -> Floats:
    """(paths, points, strata): what the reduction looks at."""
    values, dims = evaluate(reduction.tree, variables), reduction.tree.dims
    return np.broadcast_to(values if dims else values[..., None], (*shape, count_of(dims)))


def _total(reduction: Reduction, points: Points, count: int) -> Reduced:
    """The sum, over the stretches between points, of their length * the value * (1 + discount)^-years."""
    variables = points.at_middles()
    times = np.clip(points.times, reduction.start, reduction.end)
    weights = np.diff(points.model.timeline.in_units(times))
    if reduction.discount:
        weights = weights * (1 + reduction.discount) ** (-variables["t"] / YEAR)
    values = _by_stratum(reduction, variables, (count, weights.shape[1]))
    if not weights.all():  # Outside the span, a value may be missing.
        values = np.where(weights[..., None] > 0, values, 0.0)
    sums = np.einsum("pt,pts->ps", np.broadcast_to(weights, values.shape[:2]), values)
    return Reduced(sums, np.full_like(sums, -np.inf))


def _pick(values: Floats, points: Integers) -> Floats:
    """From (paths, points, strata), the value at one point for each path and stratum."""
    return np.take_along_axis(values, points[:, None], axis=1)[:, 0]


def _vertex(times: Floats, heights: Floats, best: Integers) -> Floats:
    """The top of the parabola through the highest point and its neighbours, if both are lower."""
    sides = [np.clip(best + offset, 0, heights.shape[1] - 1) for offset in (-1, 1)]
    with np.errstate(all="ignore"):
        before, after = (np.abs(_pick(times, side) - _pick(times, best)) for side in sides)
        rise, fall = (_pick(heights, best) - _pick(heights, side) for side in sides)
        shift = (rise * after**2 - fall * before**2) / (2 * (rise * after + fall * before))
    return _pick(times, best) + np.where((rise > 0) & (fall > 0) & np.isfinite(shift), shift, 0.0)
