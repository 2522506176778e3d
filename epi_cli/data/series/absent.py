"""`data.absent: zero`: a row of zeros for each period that the file has no row for."""

import numpy as np

from epi_cli.arrays import Floats
from epi_cli.data.periods.reporting_intervals import Days, Months, ReportingInterval, are_multiples
from epi_cli.data.periods.row_times import RowTimes
from epi_cli.data.periods.spacing import months_between
from epi_cli.data.request import Request
from epi_cli.data.series.frame import Frame
from epi_cli.data.tables.numbers import Bounds
from epi_cli.errors import InputError
from epi_cli.spec.timeline import MAX_OUTPUT_TIMES, snap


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
            return np.append(np.nan, values)[np.searchsorted(times.days, days, "right")]
        # A column that is mostly blank is reported less often than the rows, and has no zero to give.
        whole = np.full(len(days), 0.0 if np.isnan(values).mean() < 0.5 else np.nan)
        whole[rows] = values
        return whole

    places = np.full(len(days), f"{origin}:no row", dtype=object)
    places[rows] = frame.places
    _warn_of_the_edges(days, times.days, request)
    starts = None if times.starts is None else interval.starts(days)
    if starts is not None:
        starts[rows] = times.starts
    return Frame(
        RowTimes(days=days, starts=starts, interval=times.interval, dated_by=times.dated_by),
        {
            name: Bounds(filled(name, low), filled(name, high))
            for name, (low, high) in frame.columns.items()
        },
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


def _warn_of_the_edges(days: Floats, given: Floats, request: Request) -> None:
    moment = request.timeline.moment
    if (count := np.sum(days < given[0])) and request.spec.first is None:
        request.progress.warn(
            f"The {count} period(s) before the first row, on {moment(given[0])}, count as zero. If the "
            "records begin later than `time.start`, set `data.from`."
        )
    if (count := np.sum(days > given[-1])) and request.spec.last is None:
        request.progress.warn(
            f"The {count} period(s) after the last chosen row, on {moment(given[-1])}, count as zero, "
            "since other rows of the file go on. If these records end sooner, set `data.to`."
        )
