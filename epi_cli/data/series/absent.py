"""`data.absent: zero`: a row of zeros for each period that the file has no row for."""

import numpy as np

from epi_cli.arrays import Floats, Mask
from epi_cli.data.periods.reporting_intervals import Days, Months, ReportingInterval, are_multiples
from epi_cli.data.periods.row_times import RowTimes
from epi_cli.data.periods.spacing import months_between
from epi_cli.data.request import Request
from epi_cli.data.series.frame import Frame
from epi_cli.data.tables.numbers import Bounds
from epi_cli.errors import InputError
from epi_cli.spec.timeline import MAX_OUTPUT_TIMES, snap

LEAST_ABRUPT_COUNT = 10
"""Rows that begin or end with counts of this size do not border on zeros."""


def with_zeros(
    frame: Frame, file_days: Floats, running_totals: set[str], origin: str, request: Request
) -> Frame:
    """The frame with every period from the start of the span to `data.to` or the file's last row.

    `file_days` are the distinct times in the whole file, before `where`. In a period with no events, a
    running total stays as it was.
    """
    times, timeline = frame.times, request.timeline
    interval = times.interval or interval_of_rows(times, file_days, request)
    last = min(request.last, file_days[-1] if request.complete_to is None else np.inf)
    if timeline.duration / interval.spacing > MAX_OUTPUT_TIMES:
        raise InputError(
            "the periods to fill are too many.", "Set `data.interval`.", key=("data", "absent")
        )
    before = interval.ends_between(request.first - 1e-6, times.days[0])
    before = before[(before > 0) if times.dated_by == "start" else (interval.starts(before) >= 0)]
    days = np.unique([*before, *times.days, *interval.ends_between(max(times.days[0], 0), last)])
    rows = np.searchsorted(days, times.days)

    def filled(name: str, values: Floats) -> Floats:
        if name in running_totals:
            # In a table of shares, a label whose rows begin after the others' had no count until then.
            is_known = bool(request.needs.shares) and request.needs.shares >= {*request.spec.series}
            earlier = np.where(is_known & (days >= file_days[0]), 0.0, np.nan)
            latest = np.searchsorted(times.days, days, "right") - 1
            return np.where(latest < 0, earlier, values[latest])
        # A column that is mostly blank is reported less often than the rows, and has no zero to give.
        whole = np.full(len(days), 0.0 if np.isnan(values).mean() < 0.5 else np.nan)
        whole[rows] = values
        return whole

    places = np.full(len(days), f"{origin}:no row", dtype=object)
    places[rows] = frame.places
    columns = {
        name: Bounds(filled(name, low), filled(name, high))
        for name, (low, high) in frame.columns.items()
    }
    has_row = np.isin(days, times.days)
    for name, (low, high) in columns.items():
        # The records reach as far as any stratum's rows do. A total needs a row of its own to start from.
        counts, is_recorded = low, (days >= file_days[0]) & (days <= file_days[-1])
        if name in running_totals:
            counts, is_recorded = np.diff(low, prepend=np.nan), has_row
        is_unknown = unknown_edges(days, np.nan_to_num(counts), is_recorded, request)
        low[is_unknown] = high[is_unknown] = np.nan
        _note_zeros_outside(has_row, ~np.isnan(low), days, request)
    starts = None if times.starts is None else interval.starts(days)
    if starts is not None:
        starts[rows] = times.starts
    return Frame(
        RowTimes(days=days, starts=starts, interval=times.interval, dated_by=times.dated_by),
        columns,
        places.tolist(),
    )


def interval_of_rows(times: RowTimes, file_days: Floats, request: Request) -> ReportingInterval:
    """The days on which a row could stand: by `interval`, or else the longest step that fits the file."""
    interval, anchor, timeline = request.spec.interval, float(times.days[0]), request.timeline
    months = months_between(file_days, timeline)
    if months and not isinstance(interval, float):
        return Months(anchor, {"month": 1, "year": 12}.get(str(interval), months), timeline)
    gaps = snap(np.diff(file_days))
    step = float(np.gcd.reduce(gaps.astype(np.int64))) if np.all(gaps % 1 == 0) else gaps.min()
    step = 7.0 if interval == "week" else interval if isinstance(interval, float) else step or 1.0
    if not are_multiples(gaps, step).all():
        raise InputError(
            f"the rows are not a whole number of periods of {step:g} days apart, so it is unclear "
            "which have no row.",
            "Set `data.interval` to the days between rows.",
            key=("data", "absent"),
        )
    return Days(anchor, step, step)


def unknown_edges(days: Floats, counts: Floats, has_row: Mask, request: Request) -> Mask:
    """The periods before the first row, or after the last, that cannot be taken for zeros.

    Counts do not leap from nothing to many, so there the records have yet to begin, or have ended.
    """
    rows, is_unknown = np.flatnonzero(has_row), np.zeros(len(days), dtype=bool)
    if not rows.size:
        return is_unknown
    edges = (
        (
            "before the first",
            "from",
            request.spec.first,
            rows[0] + np.arange(3),
            days < days[rows[0]],
        ),
        ("after the last", "to", request.spec.last, rows[-1] - np.arange(3), days > days[rows[-1]]),
    )
    for side, key, stated, nearest, is_outside in edges:
        if stated is not None or not is_outside.any():
            continue
        if np.median(counts.take(nearest, mode="clip")) >= LEAST_ABRUPT_COUNT:
            is_unknown |= is_outside
            edge = request.timeline.moment(days[nearest[0]])
            request.progress.note(
                "records-end",
                f"The {is_outside.sum()} period(s) {side} row, on {edge}, count as unknown, since the "
                "rows beside them are far from 0. If they had no events, give the span of the records "
                f"with `data.{key}`.",
            )
    return is_unknown


def _note_zeros_outside(has_row: Mask, is_zero: Mask, days: Floats, request: Request) -> None:
    first, last = days[has_row][[0, -1]]
    edges = (
        ("before the first", "from", request.spec.first, first, days < first),
        ("after the last", "to", request.spec.last, last, days > last),
    )
    for side, key, stated, edge, is_outside in edges:
        if stated is None and (count := np.sum(is_outside & is_zero)):
            request.progress.note(
                "zeros-outside-rows",
                f"The {count} period(s) {side} row, on {request.timeline.moment(edge)}, count as zero. "
                f"If the records do not reach them, set `data.{key}`.",
            )
