"""`data.ignore`: periods whose values the user knows to be wrong, and that count as missing."""

import numpy as np

from epi_cli.arrays import Floats, Mask
from epi_cli.data.request import Request
from epi_cli.data.series.row_periods import Periods
from epi_cli.data.tables.numbers import Bounds
from epi_cli.errors import InputError, listing
from epi_cli.spec.config import at_key
from epi_cli.spec.schema.data import Stretch


def without_ignored(name: str, bounds: Bounds, periods: Periods, request: Request) -> Bounds:
    """A series with no value in the periods that `data.ignore` names."""
    if not request.spec.days_ignored(name):
        return bounds
    timeline, progress = request.timeline, request.progress
    is_ignored = np.zeros(len(periods.ends), dtype=bool)
    for first, last in _stretches(name, request):
        is_named = _periods_with_days(periods.starts, periods.ends, first, last)
        is_ignored |= is_named
        if not is_named.any():
            days = timeline.span(first - 1, last)
            progress.warn(
                "no-effect",
                f"`data.ignore` names {days}, for which its table has no row of {name}.",
            )
    is_inside = request.is_inside(periods.ends)
    if (is_ignored & is_inside).any():
        days = listing(map(timeline.moment, periods.ends[is_ignored & is_inside]), 4)
        progress.note("ignored", f"{name} is ignored on {days}.")
        if is_ignored[is_inside][-1]:
            progress.note(
                "ignored",
                f"The end of {name} is ignored, and a forecast counts its days from the last value "
                "left. To reach as far, lengthen `predict.horizon`.",
            )
    return Bounds(*(np.where(is_ignored, np.nan, side) for side in bounds))


def ignored_periods(name: str, starts: Floats, ends: Floats, request: Request) -> Mask:
    """Which of a series' periods `data.ignore` names, without any warning."""
    is_ignored = np.zeros(len(ends), dtype=bool)
    for first, last in _stretches(name, request):
        is_ignored |= _periods_with_days(starts, ends, first, last)
    return is_ignored


def _stretches(name: str, request: Request) -> list[tuple[float, float]]:
    """The first and the last day of each entry."""
    found = []
    for index, given in enumerate(request.spec.days_ignored(name)):
        moments = (given.first, given.last) if isinstance(given, Stretch) else (given, given)
        with at_key("data", "ignore", name, index):
            first, last = map(request.timeline.day, moments)
            if last < first:
                raise InputError("`to` is before `from`.", "Swap them.")
        found.append((first, last))
    return found


def _periods_with_days(starts: Floats, ends: Floats, first: float, last: float) -> Mask:
    """The periods that hold any of these days. One of unknown length is known only by its end."""
    has_begun = np.where(np.isfinite(starts), starts < last, ends <= last)
    return np.asarray(has_begun & (ends >= first))
