"""Cells as times, in the form that the whole column shows."""

import re
from datetime import date, datetime

import numpy as np

from epi_cli.arrays import Floats
from epi_cli.data.numbers import as_number, read_numbers
from epi_cli.data.table import Table
from epi_cli.errors import InputError, quoted
from epi_cli.spec.schema import DataSpec
from epi_cli.spec.timeline import Timeline, snap

_NUMERIC_ORDERS = ("%Y-%m-%d", "%d-%m-%Y", "%m-%d-%Y", "%d-%m-%y", "%m-%d-%y")
_FORMATS = (
    *(order.replace("-", mark) for order in _NUMERIC_ORDERS for mark in "-/."),
    "%Y%m%d",
    *(
        order.replace("%b", month)
        for order in ("%d %b %Y", "%d-%b-%Y", "%d-%b-%y", "%d%b%Y", "%b %d, %Y", "%b %d %Y")
        for month in ("%b", "%B")
    ),
)
_TIME_OF_DAY = re.compile(
    r"[T ]\d\d?:\d\d(:\d\d(\.\d+)?)?( ?[AP]M)?( ?(Z|UTC|[-+]\d\d(:?\d\d)?))?$"
)
_SPREADSHEET_EPOCH = date(1899, 12, 30)


def read_times(table: Table, column: str, spec: DataSpec, timeline: Timeline) -> Floats:
    """Each row's time, in days since the start. A time of day on a date is ignored."""
    cells = table.cells(column)
    numeric = sum(as_number(cell, spec.decimal or ".") is not None for cell in cells)
    is_compact = all(re.fullmatch(r"(19|20)\d{6}", cell) for cell in cells)
    is_dotted = any(re.fullmatch(r"\d\d?\.\d\d?\.\d+", cell) for cell in cells)
    if 2 * numeric > len(cells) and not (is_compact or is_dotted or spec.date_format):
        return _day_numbers(table, column, spec, timeline)
    dates = _dates(table, column, cells, spec.date_format)
    if not isinstance(timeline.start, date):
        raise InputError(
            f"column {quoted(column)} holds dates, but `time.start` is not one.",
            f"Give the span as dates. The data run from {min(dates)} to {max(dates)}.",
            key=("time",),
        )
    return np.array([timeline.day(day) for day in dates])


def _day_numbers(table: Table, column: str, spec: DataSpec, timeline: Timeline) -> Floats:
    numbers = read_numbers(table, column, spec.decimal)
    if np.isnan(numbers).any():
        row = int(np.argmax(np.isnan(numbers)))
        raise InputError("this row has no time.", "Give it one.", place=table.place(row))
    if isinstance(timeline.start, date):
        serial = (timeline.start - _SPREADSHEET_EPOCH).days
        if numbers.min() > max(timeline.duration, 10_000):
            table.notes.append(f"column {quoted(column)} holds spreadsheet dates")
            return np.floor(numbers) - serial
        table.notes.append(f"column {quoted(column)} holds days since {timeline.start}")
    return snap(numbers - timeline.origin)


def _dates(table: Table, column: str, cells: list[str], given: str | None) -> list[date]:
    distinct = list(dict.fromkeys(cells))
    readings = {
        form: _parse_while_possible(distinct, form) for form in ([given] if given else _FORMATS)
    }
    whole = {form: dates for form, dates in readings.items() if len(dates) == len(distinct)}
    if not whole:
        cell = distinct[max(map(len, readings.values()))]
        raise InputError(
            f"{quoted(cell)} in column {quoted(column)} is not a date in a form that the whole "
            "column shares.",
            "Correct it or remove the row; or give the form, as in `data.date_format: '%d/%m/%Y'`.",
            place=table.place(cells.index(cell)),
        )
    form, dates = next(iter(whole.items()))
    for other_form, others in whole.items():
        for cell, one, other in zip(distinct, dates, others, strict=True):
            if one != other:
                raise InputError(
                    f"{quoted(cell)} could be {one} or {other}, and no row settles it.",
                    f"Say which with `data.date_format: '{form}'` or `'{other_form}'`.",
                    place=table.place(cells.index(cell)),
                )
    table.notes.append(f"column {quoted(column)} holds dates of the form {form}")
    by_cell = dict(zip(distinct, dates, strict=True))
    return [by_cell[cell] for cell in cells]


def _parse_while_possible(cells: list[str], form: str) -> list[date]:
    dates = []
    for cell in cells:
        text = cell if ":" in form else _TIME_OF_DAY.sub("", cell)
        try:
            dates.append(datetime.strptime(text, form).date())
        except (ValueError, re.error):
            break
    return dates
