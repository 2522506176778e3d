"""Periods of counts that could be read in another way: warned of, or refused if no way stands out."""

from datetime import date

import numpy as np

from epi_cli.arrays import Floats, first_flagged
from epi_cli.data.dataset import Observations
from epi_cli.data.periods.reporting_intervals import commonest, regular_spacing, whole_months
from epi_cli.data.periods.row_times import RowTimes
from epi_cli.data.periods.spacing import LEAST_TELLING_SUM, looks_accumulated, months_between
from epi_cli.data.request import Request
from epi_cli.data.series.ignoring import ignored_periods
from epi_cli.errors import InputError, listing
from epi_cli.spec.timeline import DAY_NAMES, snap


def check_periods(
    name: str, own: Observations, times: RowTimes, is_alone: bool, request: Request
) -> None:
    """Look over a series of counts within the span. `times` are those of the same rows.

    `is_alone` says that the whole table has one row, and so shows no rhythm.
    """
    if np.isnan(own.starts).any():
        gaps = listing((f"{gap:g}" for gap in np.unique(snap(np.diff(times.days)))), 5)
        raise InputError(
            f"the rows are unevenly spaced ({gaps} days apart), so it is unclear what period each "
            f"count of {name} covers.",
            "Set `data.interval` to that number of days, or to `previous` if each row counts "
            "everything since the row before.",
            key=("data",),
        )
    is_known = np.isfinite(own.starts)
    if is_alone and times.starts is None and request.spec.interval_of(name) is None:
        request.doubt(
            f"{name} has one row, at {own.places[0]}, which is taken to cover "
            f"{request.timeline.span(own.starts[0], own.ends[0])}. Set `data.interval` to its days."
        )
    if is_known.sum() < 2:
        return
    own, times = own.take(is_known), times.take(is_known)
    lengths = snap(own.ends - own.starts)
    is_named = isinstance(request.spec.interval, dict) and name in request.spec.interval
    if times.starts is None and times.dated_by is None:
        _doubt_the_side(name, own, times, request)
    if request.spec.interval_of(name) is None:
        _doubt_left_out_rows(name, own, request)
        if times.starts is None and not months_between(times.days[:-1], request.timeline):
            _doubt_a_change_of_rhythm(name, own, lengths, request)
    elif not is_named and regular_spacing(own.ends[:-1]) == lengths[-1] > np.diff(own.ends)[-1]:
        request.doubt(
            f"The last period of {name} overlaps the one before. If it is a short one, remove "
            f"`data.interval`; if not, set `data.interval: {{{name}: {lengths[-1]:g}}}`."
        )
    if not is_named:
        is_ignored = ignored_periods(name, own.starts, own.ends, request)
        _doubt_blank_cells(name, own.take(~is_ignored), commonest(lengths), request)
        _doubt_zeros(name, own.values, commonest(lengths), request)


def _doubt_the_side(name: str, own: Observations, times: RowTimes, request: Request) -> None:
    """A bare date may be the first or the last day of a week or a month."""
    timeline = request.timeline
    if not isinstance(timeline.start, date):
        return
    day, period = timeline.date_of(times.days[0]), timeline.span(own.starts[0], own.ends[0])
    is_weekly = (
        np.mean(snap(np.diff(times.days)) % 7 == 0) > 0.8 and own.ends[0] - own.starts[0] > 1
    )
    # Weeks that are dated by a Saturday, and months by their last day, end on it everywhere.
    is_open = is_weekly and DAY_NAMES[day.weekday()] != "Saturday" and not request.spec.weeks
    if whole_months(own.starts[0], own.ends[0], timeline):
        is_stated = request.spec.interval_of(name) in ("month", "quarter", "year")
        is_open = not is_stated and timeline.date_of(times.days[0] + 1).day != 1
    if is_open:
        side, other = ("end", "start") if own.ends[0] == times.days[0] else ("start", "end")
        request.doubt(
            f"The row of {day}, a {DAY_NAMES[day.weekday()]}, is taken to cover {period}. If dates "
            f"name the {other} of their periods, set `data.dated_by: {other}`; if not, set it to {side}."
        )


def _doubt_left_out_rows(name: str, own: Observations, request: Request) -> None:
    gaps = np.flatnonzero(own.starts[1:] > own.ends[:-1])
    if gaps.size and request.spec.absent is None:
        first = request.timeline.span(own.ends[gaps[0]], own.starts[gaps[0] + 1])
        more = f" or for {len(gaps) - 1} later stretches" if len(gaps) > 1 else ""
        request.doubt(
            f"{name} has no row for {first}{more}, so its count there is taken to be unknown. If it "
            "was 0, set `data.absent: zero`. If the next row includes it, set `data.interval: "
            "previous`. To keep it so, set `data.absent: missing`."
        )


def _doubt_a_change_of_rhythm(
    name: str, own: Observations, lengths: Floats, request: Request
) -> None:
    is_changed = np.append(False, np.diff(lengths[:-1]) != 0)
    if (row := first_flagged(is_changed)) is not None:
        request.doubt(
            f"{name} changes its rhythm: the row of {request.timeline.moment(own.ends[row])} is taken "
            f"to cover {lengths[row]:g} day(s), and the one before {lengths[row - 1]:g}. If rows are "
            f"only left out, set `data.interval: {lengths.min():g}`; if not, set it to `previous`."
        )


def _doubt_blank_cells(name: str, own: Observations, length: float, request: Request) -> None:
    present = np.flatnonzero(own.is_present)
    blanks = present[-1] - present[0] + 1 - len(present) if present.size else 0
    if len(present) == 1 and present[0] >= 6:  # One value shows no rhythm, but may be a week's.
        blanks = present[0]
    is_previous = request.spec.interval == "previous"
    cover = "previous" if len(present) > 1 else "DAYS"
    if blanks and (
        is_previous
        or blanks > len(present) / 2
        or looks_accumulated(own.ends[present], own.values[present], length)
    ):
        request.doubt(
            f"{name} is blank in {blanks} rows, and the value after a blank is taken to cover only "
            f"its own row. If it covers the blank rows too, set `data.interval: {{{name}: {cover}}}`; "
            f"if not, set `data.interval: {{{name}: {length:g}}}`."
        )


def _doubt_zeros(name: str, values: Floats, length: float, request: Request) -> None:
    """A weekly total is often published in a daily table with zeros on the other six days."""
    rows = np.flatnonzero(values > 0)[-4:]
    is_weekly = len(rows) == 4 and np.all(np.diff(rows) == 7) and not request.spec.line_list
    if length == 1 and is_weekly and values[rows].sum() >= LEAST_TELLING_SUM:
        request.doubt(
            f"{name} ends with a count on one day of each week and 0 on the others, and each is taken "
            "to cover one day. If they are weekly totals, leave the other days' cells empty; if not, "
            f"set `data.interval: {{{name}: 1}}`."
        )
