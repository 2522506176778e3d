"""`data.reported_on`: rows that add to the count of their period on the day that they are reported."""

from dataclasses import replace

import numpy as np

from epi_cli.arrays import Floats, Mask, first_flagged
from epi_cli.data.periods.row_times import RowTimes
from epi_cli.data.request import Request
from epi_cli.data.series.absent import interval_of_rows, with_zeros
from epi_cli.data.series.counting import count_cases, line_list_interval
from epi_cli.data.series.frame import Frame
from epi_cli.data.series.repeats import label_columns
from epi_cli.data.series.reports.kinds import look_revised, subjects_of
from epi_cli.data.series.reports.publication import days_known, history_of, too_early
from epi_cli.data.series.totals import total_rows
from epi_cli.data.tables.numbers import Bounds
from epi_cli.data.tables.table import Table
from epi_cli.errors import InputError, quoted

MAX_EARLY_SHARE = 0.02
"""Rows that were reported before their time are typing errors, up to this share. More show a mix-up."""


def count_reports(table: Table, times: RowTimes, name: str, request: Request) -> Frame:
    """A line list's cases by period, up to the period that is under way on the last day of reporting."""
    assert request.publication is not None
    known, now = days_known(table, request), request.publication.days[-1]
    is_early = known < np.ceil(times.days) if times.starts is None else known <= times.starts
    is_kept = _without_early(table, times, is_early, request)
    table, times = table.take(is_kept), times.take(is_kept)
    interval = line_list_interval(times, name, request)
    frame = count_cases(
        table, times, name, request.up_to(interval.ends_covering(now - 1e-6, now)[0])
    )
    ones = np.ones(len(table))
    return _with_history(frame, table, times.days, {name: Bounds(ones, ones)}, request)


def add_reports(
    table: Table,
    times: RowTimes,
    titles: list[str],
    values: dict[str, Bounds],
    file_days: Floats,
    request: Request,
) -> Frame:
    """The sums of a triangle's rows, which are in order of time. A period with no report has 0.

    `file_days` are the times of all strata, which show how long a period is.
    """
    assert request.publication is not None
    spacing = np.diff(file_days).min(initial=np.inf)
    is_early = days_known(table, request) <= times.days - spacing
    is_part = _parts(table, times, titles, values, request) & _without_early(
        table, times, is_early, request
    )
    table, times = table.take(is_part), times.take(is_part)
    values = {name: Bounds(low[is_part], high[is_part]) for name, (low, high) in values.items()}
    firsts = np.unique(times.days, return_index=True)[1]
    sums = {
        name: Bounds(*(np.add.reduceat(side, firsts) for side in bounds))
        for name, bounds in values.items()
    }
    frame = Frame(times.take(firsts), sums, list(map(table.place, firsts)))
    if request.spec.absent != "missing":
        last = request.publication.days[-1]
        if times.dated_by != "start" or times.starts is not None:
            interval = times.interval or interval_of_rows(frame.times, file_days, request)
            last = interval.ends_covering(last - 1e-6, last)[0]
        frame = with_zeros(frame, file_days, set(), table.origin, request.up_to(last))
    return _with_history(frame, table, times.days, values, request)


def _without_early(table: Table, times: RowTimes, is_early: Mask, request: Request) -> Mask:
    """The rows to keep, which are not those that were reported before the time that they are about."""
    if (row := first_flagged(is_early)) is not None:
        if is_early.mean() > MAX_EARLY_SHARE:
            raise too_early(table, row, request.timeline.moment(times.days[row]), request)
        request.progress.note(
            "rows-left-out",
            f"{is_early.sum()} of the {len(table)} rows were reported before the time that they are "
            f"about, and are left out. The first is at {table.place(row)}.",
        )
    return ~is_early


def _parts(
    table: Table, times: RowTimes, titles: list[str], values: dict[str, Bounds], request: Request
) -> Mask:
    """The rows to add up. Several for one time and one day of report need `sum_rows`."""
    column, is_part = str(request.spec.published), np.ones(len(table), dtype=bool)
    pairs = times.days + 1j * days_known(table, request)
    _, firsts, cells = np.unique(pairs, return_index=True, return_inverse=True)
    used = [name for name in values if table.find(name) is not None]
    labels = label_columns(table, [*titles, column], used)
    subjects, counts = subjects_of(table, times.days, labels), next(iter(values.values())).low
    if look_revised(subjects, days_known(table, request), counts):
        raise InputError(
            "each time's rows rise to a level and stay there, so they are totals so far, and adding them "
            "up would count the same reports many times.",
            f"Write `data.as_of: {column}` in its place.",
            key=("data", "reported_on"),
        )
    row = first_flagged(firsts[cells] != np.arange(len(table)))
    if row is None:
        return is_part
    if not request.spec.sum_rows:
        other = firsts[cells[row]]
        differing = [table.header[i] for i in labels if table.grid[row, i] != table.grid[other, i]]
        choice = (
            f"Choose by {quoted(differing[0])} with `data.where`" if differing else "Remove one"
        )
        raise InputError(
            f"lines {table.lines[other]} and {table.lines[row]} have the same time and date of report.",
            f"{choice}. If they are parts of one count, set `data.sum_rows: true`.",
            place=table.place(row),
        )
    for label in labels:
        is_part &= ~total_rows(table, label, times.days, counts, request)
    return is_part


def _with_history(
    frame: Frame, table: Table, days: Floats, values: dict[str, Bounds], request: Request
) -> Frame:
    """The frame with its sums on each day. `days` and `values` are those of the table's rows."""
    assert request.publication is not None
    known, size = days_known(table, request), len(frame.places)
    slots = np.searchsorted(frame.times.days, days)  # A case after the last period has `size`.

    def columns_on(day: float) -> dict[str, Bounds]:
        is_known = known <= day
        is_unknown = (history.first_known > day) & (request.spec.absent == "missing")

        is_unknown |= np.isnan(next(iter(frame.columns.values())).low) & (history.first_known > day)

        def added(side: Floats) -> Floats:
            sums = np.bincount(slots[is_known], side[is_known], size + 1)[:size]
            return np.where(is_unknown, np.nan, sums)

        return {name: Bounds(added(low), added(high)) for name, (low, high) in values.items()}

    history = history_of(table, slots, size, request.publication.days, columns_on, request)
    return replace(frame, history=history)
