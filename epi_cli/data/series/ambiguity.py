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
    name: str, series: Observations, times: RowTimes, is_alone: bool, request: Request
) -> None:
    """Look over a series of counts within the span. `times` are those of the same rows.

    `is_alone` says that the whole table has one row, and so shows no reporting interval.
    """
    if np.isnan(series.starts).any():
        gaps = listing((f"{gap:g}" for gap in np.unique(snap(np.diff(times.days)))), 5)
        raise InputError(
            f"the rows are unevenly spaced ({gaps} days apart), so it is unclear what period each "
            f"count of {name} covers.",
            "Set `data.interval` to that number of days, or to `previous` if each row counts "
            "everything since the row before.",
            key=("data",),
        )
    is_known = np.isfinite(series.starts)
    if is_alone and times.starts is None and request.spec.interval_of(name) is None:
        request.warn(
            f"{name} has one row, at {series.places[0]}, which is taken to cover "
            f"{request.timeline.span(series.starts[0], series.ends[0])}. Set `data.interval` to its days."
        )
    if is_known.sum() < 2:
        return
    series, times = series.take(is_known), times.take(is_known)
    lengths = snap(series.ends - series.starts)
    is_named = isinstance(request.spec.interval, dict) and name in request.spec.interval
    if times.starts is None and times.dated_by is None:
        _warn_of_bare_dates(name, series, times, request)
    if request.spec.interval_of(name) is None:
        _warn_of_left_out_rows(name, series, request)
        if times.starts is None and not months_between(times.days[:-1], request.timeline):
            _warn_of_changed_interval(name, series, lengths, request)
    elif (
        not is_named and regular_spacing(series.ends[:-1]) == lengths[-1] > np.diff(series.ends)[-1]
    ):
        request.warn(
            f"The last period of {name} overlaps the one before. If it is a short one, remove "
            f"`data.interval`; if not, set `data.interval: {{{name}: {lengths[-1]:g}}}`."
        )
    if not is_named:
        is_ignored = ignored_periods(name, series.starts, series.ends, request)
        _warn_of_blank_cells(name, series.take(~is_ignored), commonest(lengths), request)
        _warn_of_zeros(name, series.values, commonest(lengths), request)


def _warn_of_bare_dates(name: str, series: Observations, times: RowTimes, request: Request) -> None:
    """A bare date may be the first or the last day of a week or a month."""
    timeline = request.timeline
    if not isinstance(timeline.start, date):
        return
    day, period = timeline.date_of(times.days[0]), timeline.span(series.starts[0], series.ends[0])
    is_weekly = (
        np.mean(snap(np.diff(times.days)) % 7 == 0) > 0.8 and series.ends[0] - series.starts[0] > 1
    )
    # Weeks that are dated by a Saturday, and months by their last day, end on it everywhere.
    is_open = is_weekly and DAY_NAMES[day.weekday()] != "Saturday" and not request.spec.weeks
    if whole_months(series.starts[0], series.ends[0], timeline):
        is_stated = request.spec.interval_of(name) in ("month", "quarter", "year")
        is_open = not is_stated and timeline.date_of(times.days[0] + 1).day != 1
    if is_open:
        side, other = ("end", "start") if series.ends[0] == times.days[0] else ("start", "end")
        request.warn(
            f"The row of {day}, a {DAY_NAMES[day.weekday()]}, is taken to cover {period}. If dates "
            f"name the {other} of their periods, set `data.dated_by: {other}`; if not, set it to {side}."
        )


def _warn_of_left_out_rows(name: str, series: Observations, request: Request) -> None:
    gaps = np.flatnonzero(series.starts[1:] > series.ends[:-1])
    if gaps.size and request.spec.absent is None:
        first = request.timeline.span(series.ends[gaps[0]], series.starts[gaps[0] + 1])
        more = f" or for {len(gaps) - 1} later stretches" if len(gaps) > 1 else ""
        request.warn(
            f"{name} has no row for {first}{more}, so its count there is taken to be unknown. If it "
            "was 0, set `data.absent: zero`. If the next row includes it, set `data.interval: "
            "previous`. To keep it so, set `data.absent: missing`."
        )


def _warn_of_changed_interval(
    name: str, series: Observations, lengths: Floats, request: Request
) -> None:
    is_changed = np.append(False, np.diff(lengths[:-1]) != 0)
    if (row := first_flagged(is_changed)) is not None:
        day = request.timeline.moment(series.ends[row])
        request.warn(
            f"{name} changes its reporting interval: the row of {day} is taken "
            f"to cover {lengths[row]:g} day(s), and the one before {lengths[row - 1]:g}. If rows are "
            f"only left out, set `data.interval: {lengths.min():g}`; if not, set it to `previous`."
        )


def _warn_of_blank_cells(name: str, series: Observations, length: float, request: Request) -> None:
    present = np.flatnonzero(series.is_present)
    blanks = present[-1] - present[0] + 1 - len(present) if present.size else 0
    if len(present) == 1 and present[0] >= 6:  # One value shows no interval, but may be a week's.
        blanks = present[0]
    is_previous = request.spec.interval == "previous"
    cover = "previous" if len(present) > 1 else "DAYS"
    if blanks and (
        is_previous
        or blanks > len(present) / 2
        or looks_accumulated(series.ends[present], series.values[present], length)
    ):
        request.warn(
            f"{name} is blank in {blanks} rows, and the value after a blank is taken to cover only "
            f"its own row. If it covers the blank rows too, set `data.interval: {{{name}: {cover}}}`; "
            f"if not, set `data.interval: {{{name}: {length:g}}}`."
        )


def _warn_of_zeros(name: str, values: Floats, length: float, request: Request) -> None:
    """A weekly total is often published in a daily table with zeros on the other six days."""
    rows = np.flatnonzero(values > 0)[-4:]
    is_weekly = len(rows) == 4 and np.all(np.diff(rows) == 7) and not request.spec.line_list
    if length == 1 and is_weekly and values[rows].sum() >= LEAST_TELLING_SUM:
        request.warn(
            f"{name} ends with a count on one day of each week and 0 on the others, and each is taken "
            "to cover one day. If they are weekly totals, leave the other days' cells empty; if not, "
            f"set `data.interval: {{{name}: 1}}`."
        )
