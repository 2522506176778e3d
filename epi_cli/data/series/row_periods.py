"""The period of each of a series' rows: as the config says, or as the table shows."""

from contextlib import suppress
from dataclasses import dataclass
from datetime import date

import numpy as np

from epi_cli.arrays import Floats, Integers, Mask, first_flagged
from epi_cli.data.periods.labels import MONTHS_IN
from epi_cli.data.periods.reporting_intervals import (
    calendar_months,
    calendar_weeks,
    commonest,
)
from epi_cli.data.periods.row_times import RowTimes
from epi_cli.data.periods.spacing import months_between, period_lengths
from epi_cli.data.request import Request
from epi_cli.data.series.frame import Frame
from epi_cli.errors import InputError
from epi_cli.spec.timeline import Timeline, snap

INTERVAL_WORDS = ("previous", "week", *MONTHS_IN)


@dataclass(frozen=True)
class Periods:
    rows: Integers
    """The rows of the frame that belong to the series."""
    starts: Floats
    """-inf where a period reaches back to an unknown time, and NaN where nothing shows its length."""
    ends: Floats

    @property
    def lengths(self) -> Floats:
        return snap(self.ends - self.starts)


def series_periods(
    name: str, frame: Frame, has_value: Mask, values: Floats, has_counts: bool, request: Request
) -> Periods:
    """The periods of one series. `values` are what it would be if no row were left out.

    A series has the table's periods, unless its values are reported less often. `has_counts` says
    whether any series of the table counts events.
    """
    spec, every_row = request.spec, np.arange(len(has_value))
    interval = spec.interval_of(name)
    is_named = spec.has_own_interval(name)
    filled_rows = every_row[has_value]

    def periods(rows: Integers, given: float | str | None) -> Periods:
        times = frame.times.take(rows)
        if isinstance(given, str) and given not in INTERVAL_WORDS:
            lengths = frame.columns[given].low[rows]
            return Periods(rows, *_lasting(times, np.where(lengths > 0, lengths, np.inf)))
        if given is None:
            return Periods(rows, *_shown(times, values[rows], has_counts, request))
        return Periods(rows, *_stated(times, given, request))

    if has_value.all() or not has_value.any():
        return periods(every_row, interval)
    if is_named or interval in INTERVAL_WORDS[1:]:
        return periods(filled_rows, interval)
    if interval in (None, "previous") and frame.times.starts is None and len(filled_rows) > 1:
        shown = periods(filled_rows, None)
        if _is_slower(shown, periods(every_row, None)):
            return periods(filled_rows, interval)
    return periods(every_row, interval)


def period_ends(times: RowTimes, request: Request) -> Floats:
    """When the periods of rows with these distinct, rising times end, if they hold counts."""
    interval = request.spec.interval
    with suppress(InputError):  # Reading the series will say what is wrong.
        if isinstance(interval, float) or interval in INTERVAL_WORDS:
            return _stated(times, interval, request)[1]
        return _shown(times, np.ones(len(times.days)), True, request)[1]
    return times.days


def _is_slower(series: Periods, table: Periods) -> bool:
    """Whether a series' values have a longer reporting interval than the table, at least in part."""
    if np.isnan(series.starts).any():
        return False
    if np.isnan(table.starts).any():
        return True
    is_longer = series.lengths > table.lengths[series.rows]
    adjoining = np.sum(is_longer[1:] & (series.starts[1:] == series.ends[:-1]))
    is_calendar = is_longer.any() and commonest(series.lengths[is_longer]) in (7, 28, 29, 30, 31)
    return bool(adjoining >= (1 if is_calendar else 3))


def _lasting(times: RowTimes, lengths: Floats | float) -> tuple[Floats, Floats]:
    """Periods of these lengths that begin or end with the rows' days."""
    if times.dated_by == "start" and np.all(np.isfinite(lengths)):
        return snap(times.days - 1), snap(times.days - 1 + lengths)
    return snap(times.days - lengths), times.days


def _shown(
    times: RowTimes, values: Floats, has_counts: bool, request: Request
) -> tuple[Floats, Floats]:
    """Periods by the rows' labels or by the gaps between them."""
    days, timeline = times.days, request.timeline
    if times.starts is not None:
        return times.starts, days
    if len(days) == 1:
        return _lasting(times, timeline.step)
    if count := _months_apart(days, timeline):
        is_first = has_counts and timeline.date_of(days[0]).day == 1
        return _month_long(
            days, count, times.dated_by or ("start" if is_first else "end"), timeline
        )
    lengths = period_lengths(days, values, times.dated_by == "start")
    if lengths is None:
        return np.full(len(days), np.nan), days
    if request.spec.weeks and commonest(lengths) == 7:
        return _stated(times, "week", request)
    return _lasting(times, lengths)


def _months_apart(days: Floats, timeline: Timeline) -> int:
    """The months between rows, of which the last may come before the end of its month."""
    count = months_between(days, timeline)
    if not count and len(days) > 2 and (count := months_between(days[:-1], timeline)):
        is_month_end = timeline.date_of(days[-2] + 1).day == 1
        return count if is_month_end and days[-1] < timeline.add_months(days[-2], count) else 0
    return count


def _month_long(days: Floats, count: int, side: str, timeline: Timeline) -> tuple[Floats, Floats]:
    if side == "start":
        return days - 1, np.array([timeline.add_months(day - 1, count) for day in days])
    return _last_cut_short(np.array([timeline.add_months(day, -count) for day in days]), days)


def _last_cut_short(starts: Floats, ends: Floats) -> tuple[Floats, Floats]:
    """The same periods, with the last one beginning no sooner than the one before it ends."""
    return np.append(starts[:-1], max(starts[-1], ends[:-1].max(initial=-np.inf))), ends


def _stated(times: RowTimes, interval: float | str, request: Request) -> tuple[Floats, Floats]:
    """Periods as `data.interval` gives them."""
    days, timeline = times.days, request.timeline
    if not isinstance(interval, str):
        return _of_length(times, interval, timeline)
    if interval == "previous":
        return _since_previous(times, timeline)
    if times.starts is not None and (times.interval is None or times.interval.unit == interval):
        return times.starts, days
    is_dated = isinstance(timeline.start, date)
    if interval != "week" and not is_dated:
        raise InputError(
            f"a {interval} needs a calendar, but `time.start` is not a date.",
            "Give the span as dates, or give this as a number of days.",
            key=("data", "interval"),
        )
    if times.dated_by is None and (interval != "week" or (request.spec.weeks and is_dated)):
        starts, ends = _containing(days, interval, request)
    elif interval == "week":
        starts, ends = _last_cut_short(*_lasting(times, 7.0))
    else:
        starts, ends = _month_long(days, MONTHS_IN[interval], str(times.dated_by), timeline)
    if (row := first_flagged((starts[1:] < ends[:-1]) | (ends[1:] == ends[:-1]))) is not None:
        raise InputError(
            f"the rows of {timeline.moment(days[row])} and {timeline.moment(days[row + 1])} are less "
            f"than a {interval} apart.",
            "Remove this key, so that each row covers its own period. For rolling totals, give the "
            "number of days that each covers.",
            key=("data", "interval"),
        )
    return starts, ends


def _of_length(times: RowTimes, days: float, timeline: Timeline) -> tuple[Floats, Floats]:
    """Periods of a duration of the config. Months and years are the calendar's, where there is one."""
    side, is_whole = times.dated_by or "end", not np.any(times.days % 1)
    if (months := timeline.months_in(days)) and is_whole:
        return _month_long(times.days, months, side, timeline)
    if timeline.unit == "day" or side == "start":
        return _lasting(times, days)
    starts = timeline.days_at(timeline.clock(times.days) - days / timeline.unit_days)
    # The way there and back rounds, and must not part a period from the one before.
    before = np.append(0.0, times.days[:-1])
    return np.where(np.abs(starts - before) < 1e-4, before, starts), times.days


def _containing(days: Floats, unit: str, request: Request) -> tuple[Floats, Floats]:
    """The calendar's week, month or year in which each day lies.

    If every other day is the last of its period, an earlier last day ends a short one.
    """
    timeline = request.timeline
    interval = (
        calendar_weeks(str(request.spec.weeks), timeline)
        if unit == "week"
        else calendar_months(MONTHS_IN[unit], timeline)
    )
    ends = np.array([interval.ends_covering(day - 1e-6, day)[0] for day in days])
    is_dated_by_end = len(days) > 1 and np.all(ends[:-1] == days[:-1])
    return interval.starts(ends), days if is_dated_by_end else ends


def _since_previous(times: RowTimes, timeline: Timeline) -> tuple[Floats, Floats]:
    """Periods that leave no gaps. The first has no known start, unless its label gives one."""
    days = times.days
    if times.dated_by == "start" and len(days) > 1:
        months = months_between(days, timeline)
        last = timeline.add_months(days[-1] - 1, months) if months else 2 * days[-1] - days[-2] - 1
        return days - 1, np.append(days[1:] - 1, last)
    first = -np.inf if times.starts is None else times.starts[0]
    return np.append(first, days[:-1]), days
