"""Cells as numbers, under the decimal mark that the whole column shows."""

import math
import re

import numpy as np

from epi_cli.arrays import Floats
from epi_cli.data.table import Table
from epi_cli.errors import InputError, quoted

MISSING = {"", "na", "n/a", "#n/a", "nan", "null"}

_SPACES = " '\u00a0\u202f\u2009\u2019"


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    grouped = rf"[1-9][0-9]{{0,2}}(?:[{thousands}{_SPACES}][0-9]{{3}})+"
    return re.compile(
        rf"[-+]?(?:(?:{grouped}|[0-9]+)(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:[eE][-+]?[0-9]+)?"
    )


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_TO_PLAIN = {
    ".": str.maketrans("", "", "," + _SPACES),
    ",": str.maketrans(",", ".", "." + _SPACES),
}


def as_number(cell: str, decimal: str = ".") -> float | None:
    """A cell's value: NaN if it is missing, None if it is no number."""
    if cell.casefold() in MISSING:
        return math.nan
    cell = cell.replace("\u2212", "-")
    if not _PATTERNS[decimal].fullmatch(cell):
        return None
    value = float(cell.translate(_TO_PLAIN[decimal]))
    return value if math.isfinite(value) else None


def read_numbers(table: Table, column: str, decimal: str | None) -> Floats:
    """A column's values, with NaN for those that are missing."""
    cells = table.cells(column)
    readings = {mark: [as_number(cell, mark) for cell in cells] for mark in decimal or ".,"}
    valid = {
        mark: np.array(values, dtype=np.float64)
        for mark, values in readings.items()
        if None not in values
    }
    if not valid:
        row = min(readings.values(), key=lambda values: values.count(None)).index(None)
        raise InputError(
            f"{quoted(cells[row])} in column {quoted(column)} is not a number like the others.",
            "Correct it; or, if the value is unknown, leave the cell empty or write NA.",
            place=table.place(row),
        )
    if len(valid) == 1 or np.array_equal(valid["."], valid[","], equal_nan=True):
        return next(iter(valid.values()))
    if len(shown := _marks_shown(table)) == 1:
        return valid[shown.pop()]
    # Every mark has three digits after it. A file that splits cells at commas does not use them
    # for decimals, and a column of counts would not have a point in every cell.
    present = [cell for cell in cells if cell.casefold() not in MISSING]
    has_points = ["." in cell for cell in present]
    if table.delimiter == "," and (all(has_points) or not any(has_points)):
        table.notes.append(f"in column {quoted(column)} the decimal mark is taken to be a point")
        return valid["."]
    row = int(np.argmax(np.abs(np.nan_to_num(valid["."] - valid[","])) > 0))
    raise InputError(
        f"{quoted(cells[row])} in column {quoted(column)} could be {valid['.'][row]:g} or "
        f"{valid[','][row]:g}.",
        'Say which with `data.decimal: "."` or `data.decimal: ","`.',
        place=table.place(row),
    )


def _marks_shown(table: Table) -> set[str]:
    """The decimal marks that cells anywhere near the top of the table leave in no doubt."""
    cells = {cell.strip() for row in table.rows[:500] for cell in row}
    return {
        m
        for m in ".,"
        for cell in cells
        if as_number(cell, m) is not None and as_number(cell, ".,".replace(m, "")) is None
    }
