"""When each row of a table became known."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from epi_cli.arrays import Floats, Integers, Mask, first_flagged
from epi_cli.data.periods.row_times import read_times, time_columns
from epi_cli.data.request import Publication, Request
from epi_cli.data.series.expressions import value_columns
from epi_cli.data.series.frame import History
from epi_cli.data.series.reports.pending import refuse_pending_dates
from epi_cli.data.series.rows import missing_in, without_other_text
from epi_cli.data.tables.numbers import Bounds
from epi_cli.data.tables.table import Table
from epi_cli.errors import InputError, NoRowsError, quoted
from epi_cli.spec.config import at_key

MAX_DAYS = 20_000
BATCH_GAP = 21
"""Dates of report that are all so many days apart are those of batches, such as monthly ones."""
FEWEST_WEEKS = 4
"""Reports that all fall on one day of the week, in this many weeks, are taken to be weekly."""


def known_rows(table: Table, request: Request) -> tuple[Table, Request]:
    """The rows that were known by `data.known_on`, and a request that has the day of each."""
    spec, column = request.spec, str(request.spec.published)
    titles = time_columns(table, request)
    with at_key("data", "as_of" if spec.as_of else "reported_on"):
        table = without_other_text(table, titles, [column], request)
        table = _with_dates(table, column, request)
        days = _days_in(table, column, request)
    if (row := first_flagged(np.isnan(days))) is not None:
        raise InputError(
            f"{quoted(table.cells(column)[row])} in column {quoted(column)} is not a date in a form "
            "that the whole column shares.",
            "Correct it.",
            place=table.place(row),
        )
    cells, codes = table.distinct(column)
    by_cell = dict(zip(cells, days[np.unique(codes, return_index=True)[1]].tolist(), strict=True))
    is_known = days <= (np.inf if request.known_on is None else request.known_on)
    if not is_known.any():
        raise NoRowsError(
            f"nothing was known by then: the first row is from {request.timeline.label(days.min())}.",
            "Move it later.",
            key=("data", "known_on"),
        )
    if not is_known.all():
        table.notes.append(f"{np.sum(~is_known)} rows came after `data.known_on`, and are left out")
    is_known &= ~_not_yet_due(table, days, request)
    # A date such as 1970-01-01 is a mistake, whose row is left out once its time is known.
    is_plausible = days >= np.median(days[is_known]) - MAX_DAYS / 4
    publication = Publication(
        by_cell, _days_of_publication(days[is_known & (is_plausible | bool(spec.as_of))], request)
    )
    known = table.take(is_known)
    if (
        spec.line_list
        and spec.reported_on
        and (is_undated := missing_in(known, titles, request)).any()
    ):
        refuse_pending_dates(known, titles[0], is_undated, days[is_known], request)
    return known, replace(request, publication=publication)


def _days_in(table: Table, column: str, request: Request) -> Floats:
    """The days that a column names. Where it names weeks, they are known when they end."""
    times = read_times(table, [column], request.with_keys(dated_by=None, interval=None))
    days = np.ceil(times.days)
    if times.starts is None and _is_weekly(np.unique(days[~np.isnan(days)])):
        if times.dated_by == "start":
            return days + 6
        own_week = np.equal(
            *(
                table.grid[:, table.position(name)]
                for name in (column, time_columns(table, request)[0])
            )
        )
        if request.spec.dated_by == "start" and np.any(own_week):
            request.progress.note(
                "bare-dates",
                f"The dates in {quoted(column)} begin weeks too, so each row is known when that "
                "week ends.",
            )
            return days + 6
    return days


def _not_yet_due(table: Table, days: Floats, request: Request) -> Mask:
    """The empty rows after the last with a value, with which a triangle is filled out to a square."""
    spec = request.spec
    has_value = np.zeros(len(table), dtype=bool)
    for name in value_columns(spec.series, request.needs.names):
        if table.find(name) is not None:
            has_value |= ~missing_in(table, [name], request)
    is_ahead = days > days[has_value].max(initial=-np.inf)
    if spec.as_of or spec.line_list or is_ahead.all() or not is_ahead.any():
        return np.zeros(len(table), dtype=bool)
    table.notes.append(f"{is_ahead.sum()} empty rows after the last report are left out")
    return np.asarray(is_ahead)


def _is_weekly(distinct: Floats) -> bool:
    return len(distinct) >= FEWEST_WEEKS and not np.any(np.diff(distinct) % 7)


def _with_dates(table: Table, column: str, request: Request) -> Table:
    """The table less the cases of a line list that have no date of report."""
    lacks = missing_in(table, [column], request)
    if (row := first_flagged(lacks)) is None:
        return table
    if lacks.all() or not request.spec.line_list:
        raise InputError(
            f"this row has nothing in column {quoted(column)}.",
            "Give it the day on which it became known, or remove it.",
            place=table.place(row),
        )
    request.progress.warn(
        "cases-left-out",
        f"{lacks.sum()} of the {len(table)} cases have no date of report, and are left out. The first "
        f"is at {table.place(row)}.",
    )
    return table.take(~lacks)


def _days_of_publication(days: Floats, request: Request) -> Floats:
    """For revisions, the days that rows have. For reports that add up, a day without any counts too."""
    distinct = np.unique(days)
    if request.spec.as_of:
        return distinct
    last = distinct[-1] if request.known_on is None else request.known_on
    if last - distinct[0] > MAX_DAYS:
        moment = request.timeline.moment
        raise InputError(
            f"the reports run from {moment(distinct[0])} to {moment(last)}, which is too long.",
            "Look for a mistyped year.",
            key=("data", "reported_on"),
        )
    if len(distinct) > 2 and np.diff(distinct).min() >= BATCH_GAP:
        return _batches(distinct, last)
    return np.arange(distinct[0], last + 0.5, 7.0 if _is_weekly(distinct) else 1.0)


def _batches(distinct: Floats, last: float) -> Floats:
    """Monthly or rarer days of report, with those up to the `last` on which there was none to make."""
    step = np.quantile(np.diff(distinct), 0.5, method="lower")
    numbers = np.append(0, np.cumsum(np.maximum(np.round(np.diff(distinct) / step), 1)))
    within = np.interp(np.arange(numbers[-1]), numbers, distinct)
    return np.asarray(np.append(within, np.arange(distinct[-1], last + 0.5, step)).round(), float)


def days_known(table: Table, request: Request) -> Floats:
    """The day on which each row became known."""
    assert request.publication is not None
    cells, codes = table.distinct(str(request.spec.published))
    return np.array([request.publication.by_cell[cell] for cell in cells])[codes]


def too_early(table: Table, row: int, when: str, request: Request) -> InputError:
    """The error for a row that was known before the time that it is about."""
    known = request.timeline.moment(days_known(table, request)[row])
    return InputError(
        f"this row is about {when}, but its date in column {quoted(str(request.spec.published))} is "
        f"before that: {known}.",
        "Correct or remove it. If most rows are so, `data.time` may name the wrong column.",
        place=table.place(row),
    )


def history_of(
    table: Table,
    slots: Integers,
    size: int,
    days: Floats,
    columns_on: Callable[[float], dict[str, Bounds]],
    request: Request,
) -> History:
    """The history of a frame of `size` rows. `slots` says to which each row of the table belongs.

    A row after the frame's last has the slot `size`.
    """
    known, first_known = days_known(table, request), np.full(size + 1, np.inf)
    np.minimum.at(first_known, slots, known)

    def refusal(slot: int, period: str) -> InputError:
        row = np.flatnonzero((slots == slot) & (known == first_known[slot]))[0]
        return too_early(table, int(row), period, request)

    return History(days, columns_on, first_known[:size], refusal)
