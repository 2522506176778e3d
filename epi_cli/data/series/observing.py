"""From a frame's columns to each series' observations."""

from dataclasses import dataclass, replace

import numpy as np

from epi_cli.arrays import Floats, Integers, Mask, first_flagged
from epi_cli.data.dataset import Observations
from epi_cli.data.periods.reporting_intervals import regular_spacing
from epi_cli.data.releases import Reports
from epi_cli.data.request import Request
from epi_cli.data.series.ambiguity import (
    check_periods,
    refuse_daily_means,
    refuse_mean_prevalence,
    refuse_rolling_totals,
)
from epi_cli.data.series.expressions import Formulas, compute
from epi_cli.data.series.frame import Frame, History
from epi_cli.data.series.ignoring import without_ignored
from epi_cli.data.series.repair import repaired
from epi_cli.data.series.row_periods import Periods, series_periods
from epi_cli.data.series.weekly_zeros import with_weeks_for_zeros
from epi_cli.data.tables.numbers import Bounds, as_counts
from epi_cli.errors import InputError, NoRowsError
from epi_cli.spec.config import at_key
from epi_cli.spec.tree import Name, names_in


@dataclass(frozen=True)
class _Sequence:
    """A series over consecutive periods, including those that the file leaves out."""

    rows: Integers
    """The rows of the frame that the series has."""
    slots: Integers
    """Where in the sequence each of those rows stands."""
    bounds: Bounds

    def laid_out(self, rows: Integers, slots: Integers, frame_size: int) -> Bounds:
        """The same values in the sequence of another series."""
        if np.array_equal(rows, self.rows) and np.array_equal(slots, self.slots):
            return self.bounds
        by_row = np.full((2, frame_size), np.nan)
        by_row[:, self.rows] = np.array(self.bounds)[:, self.slots]
        sequence = np.full((2, slots[-1] + 1), np.nan)
        sequence[:, slots] = by_row[:, rows]
        return Bounds(*sequence)


class _Computer:
    """Computes series one after another, from one set of columns."""

    def __init__(self, columns: dict[str, Bounds], size: int, formulas: Formulas) -> None:
        self.size, self.formulas, every_row = size, formulas, np.arange(size)
        self.columns = {
            name: _Sequence(every_row, every_row, bounds) for name, bounds in columns.items()
        }
        self.done: dict[str, _Sequence] = {}

    def computed(self, name: str, rows: Integers, slots: Integers) -> Bounds:
        tree, earlier = self.formulas.trees[name], self.formulas.series_in[name]
        sources = {
            used: (self.done if used in earlier else self.columns)[used] for used in names_in(tree)
        }
        with at_key("data", "series", name):
            laid_out = {
                used: source.laid_out(rows, slots, self.size) for used, source in sources.items()
            }
            low, high = compute(tree, laid_out)
        return Bounds(*(np.broadcast_to(side, slots[-1] + 1).copy() for side in (low, high)))

    def finished(self, name: str, periods: Periods, slots: Integers, request: Request) -> Bounds:
        """A series' value in each of its periods, with any repair. Later series may then use it."""
        low, high = self.computed(name, periods.rows, slots)
        low[slots], high[slots] = _finished(name, Bounds(low[slots], high[slots]), periods, request)
        self.done[name] = _Sequence(periods.rows, slots, Bounds(low, high))
        return Bounds(low[slots], high[slots])


def observe(frame: Frame, formulas: Formulas, request: Request) -> dict[str, Observations]:
    """Each series within the span. It is computed on the whole file before that cuts it."""
    size, every_row = len(frame.places), np.arange(len(frame.places))
    has_counts = bool(request.needs.counted & formulas.trees.keys())
    computer = _Computer(frame.columns, size, formulas)
    layouts: dict[str, tuple[Periods, Integers]] = {}
    found: dict[str, Observations] = {}
    outside = np.ones(size, dtype=bool)
    for name in formulas.trees:
        has_value = frame.has_values(formulas.columns_behind[name])
        rough = np.full(size, np.nan)
        if has_value.any():
            rough[has_value] = computer.computed(
                name, every_row[has_value], every_row[: has_value.sum()]
            ).low
        request = _spanning_gaps(name, frame, has_value, formulas, request)
        periods = series_periods(name, frame, has_value, rough, has_counts, request)
        slots = _slots(periods, frame, name, formulas, request)
        layouts[name] = periods, slots
        low, high = computer.finished(name, periods, slots, request)

        ahead = formulas.rows_ahead(name)
        whole = Observations(
            starts=_starts(periods, slots, name, formulas, request),
            ends=periods.ends,
            low=low,
            high=high,
            places=[frame.places[row] for row in periods.rows],
            lookahead=max(
                ahead * _longest_step(periods, slots) if ahead > 0 else 0.0,
                request.spec.lookahead.get(name, 0.0),
            ),
        )
        is_inside = request.is_inside(periods.ends)
        found[name] = whole.take(is_inside)
        outside[periods.rows[is_inside]] = False
        _refuse_infinities(name, found[name], request)
        tree = formulas.trees[name]
        if name in request.needs.counted:
            times = frame.times.take(periods.rows[is_inside])
            written = _with_negatives(found[name], rough[periods.rows[is_inside]])
            check_periods(name, written, times, size == 1 and is_inside[0], request)
            if name in request.needs.shares:  # Its size from row to row is no matter.
                continue
            refuse_rolling_totals(name, written, formulas.columns_behind[name], request)
            if isinstance(tree, Name):
                refuse_daily_means(name, written, tree.name, request)
            _warn_of_mixed_columns(name, frame, periods, formulas, request)
            found[name] = with_weeks_for_zeros(name, found[name], request)
        elif name not in request.needs.covariates | request.needs.shares and isinstance(tree, Name):
            refuse_mean_prevalence(name, found[name], tree.name, request)
    if outside.all():
        raise _nothing_inside(frame.times.days, request)
    if frame.history is None or not request.needs.has_history:
        return found
    reports = _reports(frame.history, formulas, layouts, request)
    return {name: _with_reports(series, reports[name]) for name, series in found.items()}


def _spanning_gaps(
    name: str, frame: Frame, has_value: Mask, formulas: Formulas, request: Request
) -> Request:
    """The request, with `interval: previous` for the `diff` of a running total that lacks some rows."""
    spec, times = request.spec, frame.times.take(has_value)
    is_open = spec.interval_of(name) is None and spec.absent is None and times.dated_by != "start"
    is_count = name in request.needs.counted and formulas.is_plain_diff(name)
    if not (is_open and is_count) or spec.published:  # Each release may have other gaps.
        return request
    shown = series_periods(name, frame, has_value, np.full(len(has_value), np.nan), True, request)
    is_filled = has_value[shown.rows]
    starts, ends = shown.starts[is_filled][1:], shown.ends[is_filled]
    if not np.any((starts != ends[:-1]) & request.is_inside(ends[1:])):
        return request
    request.progress.note(
        "total-bridged",
        f"The running total behind {name} lacks some periods, so each count covers all since the total "
        "before it.",
    )
    stated = spec.interval if isinstance(spec.interval, dict) else {}
    return request.with_keys(interval=stated | {name: "previous"})


def _with_negatives(series: Observations, written: Floats) -> Observations:
    """The series with its negative counts put back, so that a repair is not taken for a blank cell."""
    low, high = (np.where(written < 0, written, side) for side in (series.low, series.high))
    return replace(series, low=low, high=high)


def _reports(
    history: History,
    formulas: Formulas,
    layouts: dict[str, tuple[Periods, Integers]],
    request: Request,
) -> dict[str, Reports]:
    """Each series as it stood on each day of publication, in the periods that it has now."""
    quiet, begun = request.quiet(), {}
    for name, (periods, _) in layouts.items():
        is_period = np.isfinite(periods.starts) & (name in request.needs.counted)
        begun[name] = np.where(is_period, periods.starts + 1e-6, periods.ends)
        if (row := first_flagged(history.first_known[periods.rows] < begun[name])) is not None:
            period = request.timeline.span(begun[name][row] - 1e-6, periods.ends[row])
            raise history.refusal(periods.rows[row], period)
    before = {name: np.full((2, len(times)), np.nan) for name, times in begun.items()}
    changes: dict[str, list[Floats]] = {name: [] for name in layouts}
    # Nothing is known of a period before it begins, and those before the span are not kept.
    first = min(
        begun[name][request.is_inside(periods.ends)].min(initial=history.days[-1])
        for name, (periods, _) in layouts.items()
    )
    for day in history.days[history.days >= first]:
        computer = _Computer(history.columns_on(day), len(history.first_known), formulas)
        for name, (periods, slots) in layouts.items():
            now = np.where(
                begun[name] <= day, computer.finished(name, periods, slots, quiet), np.nan
            )
            is_same = (now == before[name]) | (np.isnan(now) & np.isnan(before[name]))
            rows = np.flatnonzero(~is_same.all(axis=0))
            changes[name].append(
                np.vstack([periods.ends[rows], np.full(len(rows), day), now[:, rows]])
            )
            before[name] = now
    reports = {}
    for name, blocks in changes.items():
        ends, days, low, high = np.hstack(blocks)
        order = np.lexsort((days, ends))
        reports[name] = Reports(ends[order], days[order], low[order], high[order], history.days)
    return reports


def _with_reports(series: Observations, reports: Reports) -> Observations:
    return replace(series, reports=reports.take(np.isin(reports.ends, series.ends)))


def _slots(
    periods: Periods, frame: Frame, name: str, formulas: Formulas, request: Request
) -> Integers:
    """Each row's position among consecutive periods, so that `diff` never spans a gap unnoticed."""
    ends, lengths = periods.ends, periods.lengths
    is_since_previous = request.spec.interval_of(name) == "previous"
    if is_since_previous and not formulas.shifts_rows(name):
        return np.arange(len(ends))
    is_steady = is_since_previous or not np.ptp(lengths) > 0
    if frame.times.starts is None and is_steady and (spacing := regular_spacing(ends)):
        return np.asarray(np.round((ends - ends[0]) / spacing), np.int64)
    gaps = np.nan_to_num((periods.starts[1:] - ends[:-1]) / lengths[1:], neginf=0.0)
    left_out = np.where(gaps > 1e-6, np.maximum(np.round(gaps), 1), 0)
    return np.append(0, np.cumsum(1 + np.minimum(left_out, 1000))).astype(np.int64)


def _starts(
    periods: Periods, slots: Integers, name: str, formulas: Formulas, request: Request
) -> Floats:
    """When each value's period begins. `diff(total, 7)` reaches back over seven of the rows' own."""
    count = formulas.rows_spanned(name)
    if count == 1 or request.spec.interval_of(name) is not None:
        return periods.starts
    earlier = np.minimum(np.searchsorted(slots, slots - count), len(slots) - 1)
    is_there = slots[earlier] == slots - count
    return np.where(is_there, periods.ends[earlier], periods.ends - count * periods.lengths)


def _warn_of_mixed_columns(
    name: str, frame: Frame, periods: Periods, formulas: Formulas, request: Request
) -> None:
    """A weekly column plus a daily one has a value once a week, which lacks six of the days."""
    for column in formulas.columns_behind[name]:
        is_quicker = frame.has_values([column]).sum() > 2 * len(periods.rows)
        if is_quicker and column not in formulas.running_totals:
            request.progress.warn(
                "mixed-columns",
                f"{name} takes only one row of {column} for each of its own longer periods. To use the "
                "other rows, make that column a series of its own.",
            )


def _longest_step(periods: Periods, slots: Integers) -> float:
    return float((np.diff(periods.ends) / np.diff(slots)).max(initial=0))


def _finished(name: str, bounds: Bounds, periods: Periods, request: Request) -> Bounds:
    """A series less what is ignored, with any repair, and its ranges narrowed to what it can hold."""
    low, high = without_ignored(name, bounds, periods, request)
    if name in request.needs.counted:
        low = np.where((low < 0) & (high >= 0), 0.0, low)
    bounds = as_counts(Bounds(low, high)) if name in request.needs.whole else Bounds(low, high)
    return repaired(name, bounds, periods.ends, request)


def _refuse_infinities(name: str, series: Observations, request: Request) -> None:
    if (row := first_flagged(np.isinf(series.values))) is not None:
        day = request.timeline.label(series.ends[row])
        raise InputError(
            f"the series is infinite on {day}, at {series.places[row]}.",
            "Look for a division by 0 or the log of 0.",
            key=("data", "series", name),
        )


def _nothing_inside(days: Floats, request: Request) -> NoRowsError:
    label = request.timeline.label
    return NoRowsError(
        f"no row lies between {label(request.first)} and {label(request.last)}.",
        f"The rows run from {label(days[0])} to {label(days[-1])}: change `time` or `data.from`.",
        key=("data",),
    )
