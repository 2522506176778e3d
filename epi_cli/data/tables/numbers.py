"""Cells as numbers or ranges, under the decimal mark that the whole column shows."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from epi_cli.arrays import Floats, Mask, first_flagged
from epi_cli.data.tables.table import Table, loosely
from epi_cli.errors import InputError, quoted

MISSING = {"", "na", "n/a", "#n/a", "nan", "null"}

_SPACES = " '\u00a0\u202f\u2009\u2019"


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    grouped = rf"[1-9][0-9]{{0,2}}(?:[{thousands}{_SPACES}][0-9]{{3}})+"
    fraction = rf"(?:[{decimal}][0-9]*)?"
    mantissa = rf"(?:[0-9]+{fraction}|[{decimal}][0-9]+)"
    return re.compile(rf"[-+]?(?:{grouped}{fraction}|{mantissa}(?:[eE][-+]?[0-9]+)?)")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_TO_PLAIN = {".": str.maketrans("", "", "," + _SPACES), ",": str.maketrans(",", ".", "." + _SPACES)}
_ONE_SIDED = re.compile(r"(<=|>=|[<>≤≥])\s*(.+)")
_TWO_SIDED = re.compile(r"(.*?\d)\s*(?:[-\u2013]|to)\s*(.+)")


class Bounds(NamedTuple):
    """The least and the most that each value can be. They differ only where it is censored."""

    low: Floats
    high: Floats


@dataclass(frozen=True)
class NumberFormat:
    """What is known of a column before its cells are read."""

    decimal: str | None = None
    missing: Sequence[str] = ()
    is_whole: bool = False
    """Whether the column must hold counts, so that `<5` is 0 to 4."""
    is_percent: bool = False
    """Whether the config divides the column by 100, so that its cells may end with a per cent sign."""
    codes: Mapping[str, str] = field(default_factory=dict)
    """The number or the range that each of some cells stands for."""


def as_number(cell: str, decimal: str = ".") -> float | None:
    """A cell's value: NaN if it is missing, None if it is no number."""
    if cell.casefold() in MISSING:
        return math.nan
    cell = cell.replace("\u2212", "-")
    if not _PATTERNS[decimal].fullmatch(cell):
        return None
    value = float(cell.translate(_TO_PLAIN[decimal]))
    return value if math.isfinite(value) else None


@lru_cache(maxsize=2**14)
def as_range(cell: str, decimal: str = ".") -> tuple[float, float] | None:
    """The ends of what a cell such as `7`, `<5`, `1-4` or `100+` allows, both included."""
    if (value := as_number(cell, decimal)) is not None:
        return value, value
    if match := _ONE_SIDED.fullmatch(f">={cell[:-1]}" if cell.endswith("+") else cell):
        sign, limit = match[1], as_number(match[2], decimal)
        if limit is None or math.isnan(limit):
            return None
        far = -math.inf if sign[0] in "<≤" else math.inf
        near = math.nextafter(limit, far) if sign in ("<", ">") else limit
        return min(near, far), max(near, far)
    if match := _TWO_SIDED.fullmatch(cell):
        low, high = as_number(match[1], decimal), as_number(match[2], decimal)
        if low is not None and high is not None and low <= high:
            return low, high
    return None


def range_text(low: float, high: float) -> str:
    """A censored value as `as_range` reads it, and as no spreadsheet takes for a date or a formula."""
    if math.isinf(low) or math.isinf(high):
        return f"<={high:.15g}" if math.isinf(low) else f">={low:.15g}"
    return f"{low:.15g} to {high:.15g}".replace("-", "\u2212")


def same_label(cell: str, wanted: str) -> bool:
    """Whether a cell is a label or code that the config names. Case is ignored, and `1` is `01`."""
    number = as_number(cell)
    is_same_number = number is not None and number == as_number(wanted.strip())
    return is_same_number or loosely(cell) == loosely(wanted)


def is_missing(cell: str, codes: Sequence[str]) -> bool:
    return cell.casefold() in MISSING or (
        bool(codes) and any(same_label(cell, code) for code in codes)
    )


def read_column(
    table: Table, column: str, form: NumberFormat, unused: Mask | None = None
) -> Bounds:
    """A column's values, with NaN for those that are missing.

    In the rows flagged `unused`, a cell that is no number is missing too, with a note.
    """
    cells, codes = table.distinct(column)
    cells = ["NA" if cell and is_missing(cell, form.missing) else cell for cell in cells]
    if form.is_percent:
        cells = [cell.removesuffix("%").rstrip() for cell in cells]
    coded = _coded(cells, form.codes)
    readings, faults = {}, {}
    for mark in form.decimal or ".,":
        ranges = [coded.get(cell) or as_range(cell, mark) for cell in cells]
        faults[mark] = np.array([each is None for each in ranges], dtype=bool)[codes]
        readings[mark] = np.array([each or (np.nan, np.nan) for each in ranges]).reshape(-1, 2)[
            codes
        ]
    fewest = min(faults, key=lambda mark: faults[mark].sum())
    if (
        row := first_flagged(faults[fewest] if unused is None else faults[fewest] & ~unused)
    ) is not None:
        raise _not_a_number(table, column, row)
    if faults[fewest].any():
        table.notes.append(
            f"{faults[fewest].sum()} cells of {quoted(column)} outside the span are not numbers, "
            "and count as missing"
        )
    valid = [mark for mark in faults if faults[mark].sum() == faults[fewest].sum()]
    is_settled = len(valid) == 1 or np.array_equal(readings["."], readings[","], equal_nan=True)
    low, high = readings[fewest if is_settled else _decimal_mark(table, column, readings, form)].T
    return as_counts(Bounds(low, high)) if form.is_whole else Bounds(low, high)


def _coded(cells: list[str], codes: Mapping[str, str]) -> dict[str, tuple[float, float]]:
    """The range of each cell that `data.read_as` names."""
    coded: dict[str, tuple[float, float]] = {}
    for code, meaning in codes.items():
        if (ends := as_range(meaning.strip())) is None:
            raise InputError(
                f"{quoted(meaning)} is neither a number nor a range.",
                "Write one such as 0, <5 or 1-4.",
                key=("data", "read_as", code),
            )
        coded |= {cell: ends for cell in cells if same_label(cell.replace(",", "."), code)}
    return coded


def as_counts(bounds: Bounds) -> Bounds:
    """The same values, with each range narrowed to the whole numbers from 0 up that it holds."""
    low, high = bounds
    first, last = np.maximum(np.ceil(low), 0), np.floor(high)
    is_narrowed = (low < high) & (first <= last)
    return Bounds(np.where(is_narrowed, first, low), np.where(is_narrowed, last, high))


def _not_a_number(table: Table, column: str, row: int) -> InputError:
    cell = table.cells(column)[row]
    remedy = "Correct it; or, if the value is unknown, leave the cell empty or write NA."
    if not any(map(str.isdigit, cell)) and len(cell) < 20 and not cell.startswith("#"):
        remedy = (
            f"If that stands for an unknown value, set `data.missing: [{quoted(cell)}]`. If it means "
            f"none, set `data.read_as: {{{quoted(cell)}: 0}}`. If it hides a small count, give the "
            f"range, as in `data.read_as: {{{quoted(cell)}: <5}}`."
        )
    if cell.strip().endswith("%"):
        return InputError(
            f"{quoted(cell)} in column {quoted(column)} has a per cent sign, so its scale is unclear.",
            "Under `data.series`, divide the column by 100, which gives shares.",
            place=table.place(row),
        )
    return InputError(
        f"{quoted(cell)} in column {quoted(column)} is not a number like the others.",
        remedy,
        place=table.place(row),
    )


def _decimal_mark(
    table: Table, column: str, readings: dict[str, Floats], form: NumberFormat
) -> str:
    """The mark of a column in which every point or comma has three digits after it."""
    if len(shown := _marks_shown(table)) == 1:
        return shown.pop()
    if form.is_whole and (mark := _mark_of_counts(table, readings)):
        table.notes.append(
            f"column {quoted(column)} holds counts, so its {'points' if mark == ',' else 'commas'} "
            "separate thousands"
        )
        return mark
    # A file that splits cells at commas does not use them for decimals, and a column of counts
    # would not have a point in every cell.
    cells = table.cells(column)
    has_points = ["." in cell for cell in cells if not is_missing(cell, form.missing)]
    if table.delimiter == "," and (all(has_points) or not any(has_points)):
        table.notes.append(f"in column {quoted(column)} the decimal mark is taken to be a point")
        return "."
    differs = (readings["."] != readings[","]) & ~np.isnan(readings["."])
    row, side = np.argwhere(differs)[0]
    raise InputError(
        f"{quoted(cells[row])} in column {quoted(column)} could be {readings['.'][row, side]:g} or "
        f"{readings[','][row, side]:g}.",
        'Say which with `data.decimal: "."` or `data.decimal: ","`.',
        place=table.place(row),
    )


def _mark_of_counts(table: Table, readings: dict[str, Floats]) -> str | None:
    """The one decimal mark that gives whole numbers, unless the column may hold averages instead.

    Where semicolons separate the cells, a point is no decimal mark. Elsewhere the whole numbers must
    also make the smoother series, as 848, 936, 1047 does and 12, 12143, 13 does not.
    """
    exact = {mark: both[both[:, 0] == both[:, 1], 0] for mark, both in readings.items()}
    whole = [mark for mark, values in exact.items() if np.all(values == np.round(values))]
    if len(whole) != 1:
        return None
    jumps = {mark: np.abs(np.diff(np.log1p(np.abs(read)))).sum() for mark, read in exact.items()}
    has_unmarked = np.any(exact["."] == exact[","])
    is_smoother = has_unmarked and jumps[whole[0]] == min(jumps.values())
    return whole[0] if is_smoother or (table.delimiter == ";" and whole[0] == ",") else None


def _marks_shown(table: Table) -> set[str]:
    """The decimal marks that cells anywhere near the top of the table show unambiguously."""
    cells = {cell.strip() for cell in table.grid[:500].ravel()}
    return {
        mark
        for mark, other in (".,", ",.")
        for cell in cells
        if as_number(cell, mark) is not None and as_number(cell, other) is None
    }
