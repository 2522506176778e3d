"""Choosing a table's rows: those that `where` asks for, less totals, footnotes and undated ones."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from datetime import date

import numpy as np

from epi_cli.arrays import Floats, Integers, Mask, first_flagged
from epi_cli.data.periods.reporting_intervals import are_multiples, regular_spacing
from epi_cli.data.periods.row_times import RowTimes, read_times
from epi_cli.data.request import Request
from epi_cli.data.tables.numbers import MISSING, as_range, is_missing, same_label
from epi_cli.data.tables.table import Table, is_note, loosely
from epi_cli.errors import InputError, listing, nearest, quoted
from epi_cli.spec.config import at_key
from epi_cli.spec.fields import as_list

TOTAL_WORDS = {"total", "totals", "totale", "grand_total", "sum", "gesamt", "insgesamt"}
MAX_FOOTER_ROWS = 50


def select(table: Table, request: Request) -> Table:
    """The rows that have, in each column, a value that `where` gives, and none that `except` does."""
    is_excepted = np.zeros(len(table), dtype=bool)
    for column, given in request.spec.excepted.items():
        with at_key("data", "except", column):
            cells, codes = table.distinct(column)
            is_excepted |= _among(cells, as_list(given))[codes]
    if is_excepted.any():
        table = table.take(~is_excepted)
        if not len(table):
            raise InputError("this leaves no row.", "Leave out fewer.", key=("data", "except"))
    earlier: list[str] = []
    for column, given in request.spec.where.items():
        with at_key("data", "where", column), _pointing_to_its_column(table, column, given):
            cells, codes = table.distinct(column)
            is_wanted = _among(cells, as_list(given), earlier)
        earlier.append(f"{column} is {listing(map(quoted, as_list(given)))}")
        _warn_of_near_misses(table, cells, codes, is_wanted, request)
        table = table.take(is_wanted[codes])
    return table


@contextmanager
def _pointing_to_its_column(table: Table, column: str, given: str | list[str]) -> Iterator[None]:
    """If a column or a label is not there, let the error name another column that has the label."""
    try:
        yield
    except InputError as error:
        labels = as_list(given)
        for position, title in enumerate(table.header):
            is_other = title and position != table.find(column)
            if is_other and set(labels) <= set(table.distinct(position)[0]):
                found = f"The column {quoted(title)} has {listing(map(quoted, labels))}."
                error.remedy = f"{found} {error.remedy}"
                break
        raise


def _among(cells: list[str], labels: list[str], earlier: Sequence[str] = ()) -> Mask:
    """Which of a column's distinct cells are one of the labels. Each label must be there.

    `earlier` are the conditions that have already narrowed the rows down, in words.
    """
    rows = f"row where {' and '.join(earlier)}" if earlier else "row"
    is_found = np.zeros(len(cells), dtype=bool)
    for label in labels:
        matches = np.array([same_label(cell, label) for cell in cells], dtype=bool)
        if not matches.any():
            closest = nearest(label, cells, count=5, cutoff=0.0)
            raise InputError(
                f"no {rows} has {quoted(label)} in that column.",
                f"The nearest values are {listing(map(quoted, closest))}.",
            )
        is_found |= matches
    return is_found


def _warn_of_near_misses(
    table: Table, cells: list[str], codes: Integers, is_wanted: Mask, request: Request
) -> None:
    """A rare label that holds a wanted one, such as `Bern*`, is probably the same place."""
    counts = np.bincount(codes)
    wanted = [loosely(cell) for cell, flag in zip(cells, is_wanted, strict=True) if flag]
    wanted = [label for label in wanted if sum(map(str.isalpha, label)) > 2]
    for index in np.flatnonzero(~is_wanted & (4 * counts < counts[is_wanted].max()))[:1000]:
        if any(label in loosely(cells[index]) for label in wanted) and len(cells[index]) < 60:
            request.progress.warn(
                "near-miss",
                f"{table.place(int(np.argmax(codes == index)))}: `data.where` leaves out the "
                f"{counts[index]} row(s) with {quoted(cells[index])}. If they belong, list that too.",
            )
            return


def dated_rows(
    table: Table, columns: list[str], values: list[str], request: Request
) -> tuple[Table, RowTimes]:
    """The rows that have a time in `columns`, and those times. `values` are the columns to be used."""
    table = without_other_text(table, columns, values, request)
    table = _without_undated(table, columns, values, request)
    if not len(table):
        raise InputError("no row has a time.", "Check `data.time`.", place=table.origin)
    times = read_times(table, columns, request)
    is_bad = np.isnan(times.days)
    is_outside = _lie_outside(times.days, request) | _in_other_years(
        table, columns, is_bad, request
    )
    if (row := first_flagged(is_bad & ~is_outside)) is not None:
        raise _bad_time(table, columns, row, times)
    if is_bad.any():
        table.notes.append(
            f"{is_bad.sum()} rows outside the span have a time that cannot be read, and are left "
            f"out; the first is on line {table.lines[is_bad][0]}"
        )
    if (is_stray := _strays(times.days)).any():
        request.progress.note(
            "rows-left-out",
            f"{is_stray.sum()} row(s) have an odd date long before the span, and are "
            f"left out. The first is at {table.place(int(is_stray.argmax()))}.",
        )
    is_kept = ~(is_bad | is_stray)
    return table.take(is_kept), times.take(is_kept)


def _in_other_years(table: Table, columns: list[str], is_bad: Mask, request: Request) -> Mask:
    """Of the rows with no readable time, those that name a year well outside the span."""
    timeline, is_outside = request.timeline, np.zeros(len(table), dtype=bool)
    if isinstance(timeline.start, date):
        first, last = timeline.date_of(-7).year, timeline.date_of(timeline.duration + 7).year
        for row in np.flatnonzero(is_bad):
            cell = " ".join(table.grid[row, table.position(name)] for name in columns)
            years = re.findall(r"(?<!\d)(?:19|20)\d\d", cell)
            is_outside[row] = len(years) == 1 and not first <= int(years[0]) <= last
    return is_outside


def _strays(days: Floats) -> Mask:
    """The few rows, over a year before the span, that are far from the rest or off their beat."""
    later, is_early = np.unique(days[days >= -365]), days < -365
    if not (later.size and is_early.any()):
        return np.zeros(len(days), dtype=bool)
    if len(np.unique(days[is_early])) <= 2 and is_early.mean() < 0.2:  # Such as 1970-01-01.
        return np.asarray(days < later[0] - max(3 * 365, np.ptp(later)))
    spacing = regular_spacing(later) if len(later) > 2 else None
    if spacing is None:
        return np.zeros(len(days), dtype=bool)
    is_off = is_early & ~are_multiples(later[0] - days, spacing)
    return np.asarray(is_off & (is_off.sum() < 0.05 * is_early.sum()))


def without_other_text(
    table: Table, columns: list[str], values: list[str], request: Request
) -> Table:
    """The table less its rows of totals and the notes under it."""
    return _without_totals(_without_footer(table, columns[0], values, request), columns, request)


def _without_footer(table: Table, time_column: str, values: list[str], request: Request) -> Table:
    """The table less the notes under it, such as `Source: ...`."""
    time, used = table.position(time_column), [table.position(name) for name in values]

    def is_footer(row: list[str]) -> bool:
        filled = [cell for cell in row if cell]
        if not filled or is_missing(filled[0], request.missing_codes):
            return False
        if is_note(row) and (filled[0] == row[time] or len(filled) == 1):
            return True
        has_value = any(row[i] and as_range(row[i]) for i in used if i != time)
        is_text = not any(map(str.isdigit, row[time])) and not has_value
        is_alone = len(filled) == 1 and (bool(row[time]) or " " in filled[0])
        return is_text and is_alone and loosely(filled[0]).rstrip(":") not in TOTAL_WORDS

    count = 0
    for row in table.grid[::-1][: min(MAX_FOOTER_ROWS, len(table) - 1)]:
        if not is_footer([cell.strip() for cell in row]):
            break
        count += 1
    if count:
        table.notes.append(
            f"{count} row(s) of text under the table are left out, from line {table.lines[-count]} on"
        )
    return table.take(np.arange(len(table)) < len(table) - count)


def _flag_rows(table: Table, columns: list[str], test: Callable[[str], bool]) -> Mask:
    """The rows whose cell in any of the columns passes a test."""
    flags = np.zeros(len(table), dtype=bool)
    for column in columns:
        cells, codes = table.distinct(column)
        flags |= np.array([test(cell) for cell in cells], dtype=bool)[codes]
    return flags


def missing_in(table: Table, columns: list[str], request: Request) -> Mask:
    """The rows that lack a value in any of the columns."""
    return _flag_rows(table, columns, lambda cell: is_missing(cell, request.missing_codes))


def _without_totals(table: Table, columns: list[str], request: Request) -> Table:
    """The table less any row that has the word "total" for its time."""
    is_total = _flag_rows(
        table, columns, lambda cell: cell[:1].isalpha() and loosely(cell).rstrip(":") in TOTAL_WORDS
    )
    if is_total.any():
        more = f", as are {is_total.sum() - 1} more" if is_total.sum() > 1 else ""
        first = table.place(int(is_total.argmax()))
        request.progress.note("totals-left-out", f"{first}: this row of totals is left out{more}.")
    return table.take(~is_total)


def _without_undated(
    table: Table, columns: list[str], values: list[str], request: Request
) -> Table:
    """The table less the cases of a line list that have no date, and rows with nothing in them."""
    codes = request.missing_codes
    is_undated = missing_in(table, columns, request)
    if not is_undated.any():
        return table
    undated = table.take(is_undated)
    if request.spec.line_list and not request.needs.events:
        message = f"{len(undated)} of the {len(table)} cases have no date, and are left out"
    else:
        is_used = _flag_rows(undated, values, lambda cell: not is_missing(cell, codes))
        is_blank = _flag_rows(undated, columns, lambda cell: cell.casefold() in MISSING)
        if (row := first_flagged(is_blank & (is_used | (not values)))) is not None:
            raise InputError(
                "this row has no time.", "Give it one, or remove it.", place=undated.place(row)
            )
        message = f"{len(undated)} rows have no time, and are left out"
    table.notes.append(message)
    request.progress.warn("rows-left-out", f"{message}. The first is at {undated.place(0)}.")
    return table.take(~is_undated)


def _lie_outside(days: Floats, request: Request) -> Mask:
    """The rows with no readable time whose neighbours, in a file in order, are outside the span."""
    good = np.flatnonzero(~np.isnan(days))
    if len(good) in (0, len(days)):
        return np.zeros(len(days), dtype=bool)
    direction = 1 if days[good[0]] <= days[good[-1]] else -1
    if np.any(direction * np.diff(days[good]) < 0):
        return np.zeros(len(days), dtype=bool)
    padded = np.concatenate([[-direction * np.inf], days[good], [direction * np.inf]])
    following = np.searchsorted(good, np.arange(len(days))) + 1
    neighbours = padded[[following - 1, following]]
    is_before, is_after = neighbours < request.first, neighbours > request.last
    return np.asarray(is_before.all(axis=0) | is_after.all(axis=0))


def _bad_time(table: Table, columns: list[str], row: int, times: RowTimes) -> InputError:
    cell = " ".join(table.grid[row, table.position(name)].strip() for name in columns)
    where = f"{quoted(cell)} in column {quoted(', '.join(columns))}"
    if not any(map(str.isdigit, cell)):
        problem = f"{where} is not a date."
        remedy = "Correct it. If another table begins there, give that a file of its own."
        if any(as_range(other.strip()) for other in table.grid[row] if other.strip()):
            remedy = (
                f"Correct it; or, if the time is unknown, set `data.missing: [{quoted(cell)}]`."
            )
    elif times.interval is not None:
        problem = f"{where} names no {times.interval.unit} of the calendar."
        remedy = "Correct it or remove the row."
        if times.interval.unit == "week":
            remedy += (
                " Only some years have a week 53, and which do depends on `data.weeks`. A week's year "
                "is that of its fourth day."
            )
    else:
        problem = f"{where} is not a date in a form that the whole column shares."
        remedy = (
            "Correct it or remove the row; or give the form, as in `data.date_format: '%d/%m/%Y'`."
        )
    return InputError(problem, remedy, place=table.place(row))
