"""Which columns hold numbers, and which of those could be the series."""

import re
from dataclasses import replace

import numpy as np

from epi_cli.arrays import Floats, Integers
from epi_cli.data.inspection.draft import Draft
from epi_cli.data.series.extent import ANY_DATES
from epi_cli.data.series.kinds import is_whole
from epi_cli.data.tables.numbers import as_number, is_missing, read_column
from epi_cli.data.tables.table import Table
from epi_cli.lazy import pd

SAMPLE = 200
"""How many of a column's distinct cells show what it holds."""
_ONE_SIDED = re.compile(r"[<>≤≥].*")


def sample_of(table: Table, column: int) -> list[str]:
    """Some of a column's distinct cells, from all over the table, and none that is missing."""
    cells = table.distinct(column)[0]
    return [cell for cell in cells[:: len(cells) // SAMPLE + 1] if not is_missing(cell, ())]


def is_number(cell: str) -> bool:
    plain = cell.removesuffix("%").rstrip()
    return any(as_number(plain, mark) is not None for mark in ".,")


def holds_numbers(table: Table, column: int) -> bool:
    """Whether most of a column's cells are numbers. A few may be codes, or censored."""
    cells = [cell for cell in sample_of(table, column) if not _ONE_SIDED.fullmatch(cell)]
    numbers = sum(map(is_number, cells))
    return numbers > 2 * (len(cells) - numbers)


def numbers_in(table: Table, column: int, draft: Draft) -> Floats:
    """A column's values: the top of any range, and NaN for a cell that is no number."""
    form = draft.request.number_format(is_percent=True)
    title, unused = table.header[column], np.ones(len(table), dtype=bool)
    low, high = read_column(table.without_notes(), title, replace(form, is_whole=True), unused)
    return np.where(np.isfinite(high), high, low)


def groups_of(*codes: Floats | Integers) -> Integers:
    """A number for each row, which is the same for rows that agree in all of these."""
    groups = pd.factorize(codes[0])[0]
    for others in codes[1:]:
        groups = pd.factorize(groups * (len(groups) + 1) + pd.factorize(others)[0])[0]
    return np.asarray(groups, np.int64)


def determines(codes: Floats | Integers, others: Floats | Integers) -> bool:
    """Whether rows that agree in the first also agree in the second."""
    return bool(groups_of(codes, others).max() == groups_of(codes).max())


def look_like_tallies(values: Floats) -> bool:
    """Whether numbers are mostly 0 or 1, and then ever rarer, as the counts of small strata are."""
    known = values[np.isfinite(values) & (values >= 0)]
    if not is_whole(known):
        return False
    ones, twos = np.sum(known == 1), np.sum(known == 2)
    # Codes such as 1, 2 and 9 for unknown leave a gap.
    is_tailed = np.any((known >= 3) & (known <= 6)) or (ones > 3 * twos and known.max() == 2)
    most = np.unique(known[known > 2], return_counts=True)[1].max(initial=0)
    return bool(ones > twos >= max(most - 2, 1) and is_tailed and np.mean(known <= 3) > 0.3)


def is_part_of_the_date(values: Floats, days: Floats) -> bool:
    """Whether numbers are each row's year, quarter, month, week or day."""
    distinct, rows = np.unique(days, return_index=True)
    values = values[rows]
    for shift in (0, -6):  # A week may be dated by its other end.
        dates = [ANY_DATES.date_of(day + shift) for day in distinct]
        parts = np.array(
            [
                (day.year, (day.month + 2) // 3, day.month, day.day, *day.isocalendar())
                for day in dates
            ]
        )
        if np.any(np.mean(parts == values[:, None], axis=0) > 0.85):
            return True
    return False


def numbers_the_rows(table: Table, column: int) -> bool:
    """Whether a column gives each row a number of its own, and they lie close together."""
    cells = table.distinct(column)[0]
    if len(cells) < 0.99 * len(table) or not all(map(str.isdecimal, cells)):
        return False
    numbers = [int(cell) for cell in cells if len(cell) < 18]
    return bool(numbers) and max(numbers) - min(numbers) < 1.02 * len(numbers)
