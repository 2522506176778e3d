"""An input in time: when each of its rows holds."""

from dataclasses import replace
from datetime import date

import numpy as np

from epi_cli.arrays import Floats, Mask, first_flagged
from epi_cli.data.inputs.cells import Cells, refuse_missing, with_absent_as_zero
from epi_cli.data.inputs.records import Schedule
from epi_cli.data.periods.reporting_intervals import ReportingInterval, regular_spacing
from epi_cli.data.periods.row_times import RowTimes
from epi_cli.data.periods.spacing import months_between
from epi_cli.data.request import Request
from epi_cli.data.series.absent import interval_of_rows
from epi_cli.data.strata.grouping import Grouping
from epi_cli.errors import InputError
from epi_cli.spec.schema.inputs import InputSpec
from epi_cli.spec.timeline import DAY_NAMES, snap


def series_in_time(
    name: str,
    spec: InputSpec,
    cells: Cells,
    times: RowTimes,
    grouping: Grouping,
    rows_ahead: int,
    origin: str,
    request: Request,
) -> tuple[Floats, Schedule]:
    """The values (knots, groups) and their schedule. `times` has one entry for each row of `cells`.

    Each value was computed from the row that lies `rows_ahead` after its own.
    """
    interval = _even_interval(spec, times, request)
    is_bare = times.starts is None and times.dated_by is None
    # Rows that mostly skip periods are the days on which a value changes.
    is_each_period = (
        interval and len(times.days) > 1 and np.median(np.diff(times.days)) < 1.2 * interval.spacing
    )
    if is_bare and spec.shape == "steps" and interval and is_each_period:
        times = _with_side(name, times, interval, request)
    days = times.days
    gap = np.inf
    if times.starts is not None and not (times.interval or spec.interval):
        gap = _first_gap_between(times.starts, days, request.timeline.duration)
        if spec.absent == "zero":
            cells, times = _with_zeros_between(cells, times.starts, days)
            days = times.days
    elif spec.absent == "zero":
        if interval is None:
            raise InputError(
                "the rows are not evenly spaced, so it is unclear which times have none.",
                "Set `data.interval` to the days that a row covers.",
                key=("data", "absent"),
            )
        reach = 1.5 * interval.spacing
        every = np.union1d(days, interval.ends_between(days[0] - reach, days[-1] + reach))
        cells, days = _with_zeros(cells, days, every), every
    if spec.absent == "missing":
        cells = _bridged(cells, days, str(spec.shape))
    starts, ends = _periods(days, times, interval)
    knots = starts
    if spec.shape == "linear":
        knots = (starts + ends) / 2 if times.starts is not None else days
        if spec.absent == "zero" and interval and interval.spacing > 1:
            _refuse_rise_from_zero(name, cells, knots, request)
    is_knot = times.starts is None and times.dated_by is None
    known_on = days if is_knot else ends
    # A bridged total is known only with the next true one.
    known_on = np.minimum.accumulate(np.where(cells.is_spread, np.inf, known_on)[::-1])[::-1]
    known_on = known_on[np.minimum(np.arange(len(days)) + rows_ahead, len(days) - 1)]
    is_kept = _usable_rows(cells, knots, known_on, request.timeline.duration)
    kept = Cells(cells.values[is_kept], cells.lines[is_kept], cells.is_spread[is_kept])
    when = {slot: f"on {request.timeline.label(day)}" for slot, day in enumerate(days[is_kept])}
    refuse_missing(kept, grouping, origin, when)

    is_open = spec.absent == "zero" and is_kept[-1]
    last = (days if is_knot and spec.shape == "linear" else ends)[is_kept][-1]
    schedule = Schedule(
        shape=str(spec.shape),
        knots=snap(knots[is_kept]),
        known_on=np.full(is_kept.sum(), -np.inf) if spec.known_ahead else known_on[is_kept],
        last=np.inf if is_open else float(last),
        has_periods=not is_knot,
        first=float(starts[is_kept][0]),
        gap=min(gap, _first_gap(days[is_kept], interval, request.timeline.duration)),
        absent=spec.absent,
    )
    return kept.values, schedule


def _refuse_rise_from_zero(name: str, cells: Cells, knots: Floats, request: Request) -> None:
    """A line from the 0 before the first row would move a part of that row's count to before it."""
    first = first_flagged(cells.lines.any(axis=1))
    if first and knots[first] > 0 and np.nan_to_num(cells.values[first]).any():
        raise InputError(
            f"as a line, {name} would rise from 0 on {request.timeline.label(knots[first - 1])}, before "
            "its first row.",
            "If each value is for its own period, set `data.shape: steps`. If it does rise so, add a row "
            "of 0 there.",
            key=("data", "shape"),
        )


def _even_interval(spec: InputSpec, times: RowTimes, request: Request) -> ReportingInterval | None:
    """How the rows follow each other, if they do so evenly."""
    if times.interval:
        return times.interval
    is_even = len(times.days) > 2 and (
        regular_spacing(times.days) or months_between(times.days, request.timeline)
    )
    if not (is_even or spec.interval):
        return None
    return interval_of_rows(times, times.days, request)


def _periods(
    days: Floats, times: RowTimes, interval: ReportingInterval | None
) -> tuple[Floats, Floats]:
    """From when to when each row holds as a step. Uneven rows each reach to their neighbour."""
    if times.starts is not None and len(times.starts) == len(days):
        return times.starts, days
    if times.starts is not None or times.dated_by == "end":
        return (interval.starts(days) if interval else np.append(-np.inf, days[:-1])), days
    starts = days - (times.dated_by == "start")
    following = interval.ends_covering(days[-1], days[-1])[0] if interval else days[-1]
    return starts, np.append(starts[1:], starts[-1] + following - days[-1])


def _with_zeros_between(cells: Cells, starts: Floats, ends: Floats) -> tuple[Cells, RowTimes]:
    """For rows that give both their ends: a period of 0 in each gap, and one before and after them."""
    has_gap = np.append(True, starts[1:] > ends[:-1])
    every = np.unique(np.concatenate([starts[has_gap], ends, [2 * ends[-1] - starts[-1]]]))
    every_start = np.append(2 * starts[0] - ends[0], every[:-1])
    every_start[np.searchsorted(every, ends)] = starts
    return _with_zeros(cells, ends, every), RowTimes(every, every_start)


def _with_zeros(cells: Cells, days: Floats, every: Floats) -> Cells:
    """The cells of some days at `every` time, with 0 wherever there is no row."""
    shape = len(every), cells.values.shape[1]
    values, lines, is_spread = (
        np.full(shape, np.nan),
        np.zeros(shape, np.int64),
        np.zeros(len(every), bool),
    )
    rows = np.searchsorted(every, days)
    values[rows], lines[rows], is_spread[rows] = cells.values, cells.lines, cells.is_spread
    return with_absent_as_zero(Cells(values, lines, is_spread))


def _bridged(cells: Cells, days: Floats, shape: str) -> Cells:
    """The cells with each group's gaps filled as the shape would pass over them."""
    values = cells.values.copy()
    for column in values.T:
        known = np.flatnonzero(~np.isnan(column))
        if len(known) and shape == "linear":
            column[:] = np.interp(days, days[known], column[known])
        elif len(known):
            latest = np.searchsorted(known, np.arange(len(column)), "right") - 1
            column[:] = column[known[np.maximum(latest, 0)]]
    return replace(cells, values=values)


def _usable_rows(cells: Cells, knots: Floats, known_on: Floats, duration: float) -> Mask:
    """The rows from the last one before the span on; or, for early backtests, the last known by then.

    A series begins with its first number and ends with its last; or, after the span, at any gap.
    """
    rows, is_missing = np.arange(len(knots)), np.isnan(cells.values)
    filled = rows[~is_missing.all(axis=1)]
    if not len(filled):
        return np.asarray(rows == 0)
    first = min(max(filled[0], np.sum(knots <= 0) - 1), filled[-1])
    while first > 0 and known_on[first] > 0 and not is_missing[first - 1].any():
        first -= 1
    gap = first_flagged(is_missing.any(axis=1) & (knots >= duration) & (rows > first))
    return np.asarray(
        (rows >= first) & (rows <= (filled[-1] if gap is None else min(gap - 1, filled[-1])))
    )


def _first_gap_between(starts: Floats, ends: Floats, duration: float) -> float:
    """The first day within the span that lies between two rows' periods, or inf."""
    gap = first_flagged((starts[1:] > np.maximum(ends[:-1], 0)) & (ends[:-1] < duration))
    return np.inf if gap is None else max(float(ends[gap]), 0.0) + 1


def _first_gap(days: Floats, interval: ReportingInterval | None, duration: float) -> float:
    """The first time within the span that has no row, in a series whose rows are mostly even; or inf."""
    if interval is None:
        return np.inf
    due = interval.ends_between(max(days[0], 0), min(days[-1], duration))
    lacking = np.setdiff1d(due, days)
    return float(lacking[0]) if 0 < len(lacking) < len(due) / 2 else np.inf


def _with_side(
    name: str, times: RowTimes, interval: ReportingInterval, request: Request
) -> RowTimes:
    """A step holds from its date on, unless that ends a period, as a Saturday does, or is one."""
    timeline, day, is_end = request.timeline, times.days[0], False
    if interval.spacing <= 1:
        return replace(times, dated_by="end") if isinstance(timeline.start, date) else times
    if isinstance(timeline.start, date):
        weekday = DAY_NAMES[timeline.date_of(day).weekday()] if interval.spacing == 7 else ""
        is_end = weekday == "Saturday" or (
            interval.spacing > 27 and timeline.date_of(day + 1).day == 1
        )
        if weekday not in ("", "Monday", "Saturday"):
            raise InputError(
                f"the row of {weekday} {timeline.moment(day)} may be for the week that ends then, or "
                "for the one that begins then.",
                "Set `data.dated_by: end` for the first, or `data.dated_by: start` for the second.",
                key=("data",),
            )
    readings = [
        "holds from the end of its day on",
        f"is for the {interval.unit} that ends on its day",
    ]
    request.progress.note(
        "bare-dates",
        f"Each value of {name} {readings[is_end]}. If it {readings[not is_end]}, set "
        f"`data.dated_by: {'start' if is_end else 'end'}`.",
    )
    return replace(times, dated_by="end") if is_end else times
