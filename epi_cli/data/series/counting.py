"""Tables with one row per case or event, counted by period."""

import re
from datetime import date

import numpy as np

from epi_cli.arrays import Floats, first_flagged
from epi_cli.data.periods.labels import MONTHS_IN
from epi_cli.data.periods.reporting_intervals import (
    Days,
    ReportingInterval,
    calendar_months,
    calendar_weeks,
)
from epi_cli.data.periods.row_times import RowTimes
from epi_cli.data.request import Request
from epi_cli.data.series.absent import unknown_edges
from epi_cli.data.series.ambiguity import check_weekly_dates
from epi_cli.data.series.frame import Frame
from epi_cli.data.tables.numbers import Bounds, is_missing
from epi_cli.data.tables.table import Table, words_of
from epi_cli.errors import InputError, quoted
from epi_cli.spec.timeline import MAX_OUTPUT_TIMES

_COUNT_TITLE = re.compile(
    r"((n|no|num|number)( of)? )?cases|(case )?count|n|freq(uency)?|anzahl ?(fall)?"
)
_CASE_TITLE = re.compile(r"(case|patient|person) ?(id|identifier)")


def count_events(table: Table, days: Floats, name: str) -> Frame:
    """How many rows there are at each distinct time."""
    distinct, firsts, counts = np.unique(days, return_index=True, return_counts=True)
    table.notes.append(f"each of the {len(days)} rows is one {name}")
    totals = counts.astype(np.float64)
    return Frame(RowTimes(distinct), {name: Bounds(totals, totals)}, list(map(table.place, firsts)))


def count_cases(table: Table, times: RowTimes, name: str, request: Request) -> Frame:
    """The rows in each period, from the start to the last whole one by `data.to` or the last case."""
    _refuse_counted_rows(table, name)
    _refuse_repeated_cases(table)
    interval = line_list_interval(times, name, request)
    order = np.argsort(times.days, kind="stable")
    days = times.days[order]
    last = request.complete_to
    if last is None:
        _refuse_stragglers(days, request)
        last = float(np.ceil(days[-1]))
        if times.dated_by == "start":
            last = float(interval.ends_covering(last - 1e-6, last)[0])
        request.progress.note(
            "line-list-end",
            f"The line list is taken to end with its last case, on {request.timeline.moment(days[-1])} "
            f"at {table.place(order[-1])}. If it is complete to another day, set `data.to`.",
        )
    first = min(days[0] - 1e-6, 0.0)
    is_sensible = 0 < (last - first) / interval.spacing < MAX_OUTPUT_TIMES
    ends = interval.ends_between(first, last) if is_sensible else np.zeros(0)
    if not len(ends):
        raise InputError(
            f"the cases do not fill a sensible number of periods of one {interval.unit}.",
            "Check `time.start`, `data.to` and `data.interval`.",
            key=("data", "line_list"),
        )
    totals = np.searchsorted(days, ends, "right")
    table.notes.append(f"each of the {len(days)} rows is one case, counted per {interval.unit}")
    if totals[-1] < len(days):
        table.notes.append(
            f"{len(days) - totals[-1]} case(s) after the last whole period are left out"
        )
    counts = np.diff(totals, prepend=0).astype(np.float64)
    counts[unknown_edges(ends, counts, np.cumsum(counts) > 0, request)] = np.nan
    places = list(map(table.place, order[np.maximum(totals - 1, 0)]))
    return Frame(
        RowTimes(ends, interval.starts(ends), interval), {name: Bounds(counts, counts)}, places
    )


def _refuse_counted_rows(table: Table, name: str) -> None:
    """A column that says how many cases each row holds shows that the table is no line list."""
    for title in [title for title in table.header if _COUNT_TITLE.fullmatch(words_of(title))]:
        counts = {cell.strip() for cell in table.distinct(title)[0]} - {""}
        if all(map(str.isdigit, counts)) and counts - {"1"} and len(counts) < len(table):
            raise InputError(
                f"each row may be one case, or as many as column {quoted(title)} says.",
                f"To add that up, replace this key by `series: {{{name}: {quoted(title)}}}`, `sum_rows: "
                "true` and `absent: zero`. If it counts something else, give it another title.",
                key=("data", "line_list"),
            )


def _refuse_repeated_cases(table: Table) -> None:
    """A list of tests or of admissions has several rows for one case."""
    for title in [title for title in table.header if _CASE_TITLE.fullmatch(words_of(title))]:
        cells, codes = table.distinct(title)
        is_repeated = (np.bincount(codes, minlength=len(cells)) > 1) & [
            not is_missing(cell, ()) for cell in cells
        ]
        if (row := first_flagged(is_repeated[codes])) is not None:
            raise InputError(
                f"{quoted(title)} is {quoted(cells[codes[row]])} here and in a later row, so the "
                f"{len(table)} rows may be only {len(cells)} cases.",
                "Keep one row for each case, as `data.where` can. If each row is a case, give that "
                "column another title.",
                place=table.place(row),
            )


def _refuse_stragglers(days: Floats, request: Request) -> None:
    """One mistyped year would add months of zeros."""
    gaps = np.diff(days)
    if len(days) >= 20:
        last = len(gaps) - 3 + int(gaps[-3:].argmax())
        if gaps[last] > max(60, days[last] - days[0]):
            before, end = map(request.timeline.moment, days[[last, -1]])
            raise InputError(
                f"the line list has no case for {gaps[last]:g} days after {before}, and then only "
                f"{len(gaps) - last} more.",
                f"If the later dates are mistakes, set `data.to: {before}`. If there was no case in "
                f"between, set `data.to: {end}`.",
                key=("data",),
            )


def line_list_interval(times: RowTimes, name: str, request: Request) -> ReportingInterval:
    """The periods to count by. A number of days runs from `time.start`; a word follows the calendar."""
    spec, timeline = request.spec, request.timeline
    if spec.dated_by == "middle":
        raise InputError("a case has no middle.", "Remove this key.", key=("data", "dated_by"))
    given = set(spec.interval.values()) if isinstance(spec.interval, dict) else {spec.interval}
    interval = given.pop() if len(given) == 1 else "several"
    if times.interval is not None:
        if interval not in (None, times.interval.unit, times.interval.spacing):
            raise InputError(
                f"the cases are dated by {times.interval.unit}, so they can be counted by nothing else.",
                "Remove this key.",
                key=("data", "interval"),
            )
        return times.interval
    is_dated, distinct = isinstance(timeline.start, date), np.unique(times.days)
    is_by_week = len(distinct) > 3 and not np.any(np.diff(distinct) % 7)
    if is_by_week and interval in (None, "week") and not spec.weeks:
        if times.dated_by is None:
            check_weekly_dates(distinct[0], request)
        return Days(float(distinct[0]) - (times.dated_by == "start"), 7.0, 7.0)
    if is_dated and (interval == "week" or (spec.weeks and interval in (None, 7))):
        if spec.weeks is None:
            request.progress.note(
                "iso-weeks",
                f"The {name} are counted by ISO week, Monday to Sunday. Set `data.weeks: mmwr` for "
                "Sunday to Saturday, and `data.weeks: iso` to keep it so.",
            )
        return calendar_weeks(spec.weeks or "iso", timeline)
    if is_dated and interval in MONTHS_IN:
        return calendar_months(MONTHS_IN[str(interval)], timeline)
    days = 1.0 if interval in (None, "previous") else 7.0 if interval == "week" else interval
    if not isinstance(days, float):
        raise InputError(
            "a line list is counted by one kind of period.",
            "Give a number of days; or, if `time.start` is a date, `week`, `month` or `year`.",
            key=("data", "interval"),
        )
    return Days(0.0, days, days)
