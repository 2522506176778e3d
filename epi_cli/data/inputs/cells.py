"""An input's rows as a grid of numbers, by time and by the file's own labels."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from epi_cli.arrays import Floats, Integers, Mask, first_flagged
from epi_cli.data.inputs.running_totals import filled_in
from epi_cli.data.request import Request
from epi_cli.data.series.expressions import SERIES_FUNCTIONS, Formulas
from epi_cli.data.series.repeats import STAMP, label_columns
from epi_cli.data.series.totals import total_rows
from epi_cli.data.strata.grouping import Grouping
from epi_cli.data.tables.numbers import read_column
from epi_cli.data.tables.table import Table
from epi_cli.errors import InputError, listing, quoted
from epi_cli.spec.evaluate import evaluate

_YEAR = re.compile(r"(19|20)\d\d")


@dataclass(frozen=True)
class Cells:
    """An input's numbers, and the lines that give them. Both arrays have the shape (times, groups)."""

    values: Floats
    """NaN where the number is missing, or has no row."""
    lines: Integers
    """A line of the file that gives each number, or 0 where there is no row."""
    is_spread: Mask
    """(times,): where a running total is bridged, and so rests on a later row."""


def numbers_in(table: Table, column: str, request: Request) -> Floats:
    """A column's exact values, with NaN for those that are missing."""
    low, high = read_column(table, column, request.number_format())
    if (row := first_flagged(low < high)) is not None:
        raise InputError(
            f"{quoted(table.cells(column)[row])} is a range, and an input needs one number.",
            "Put a number in its place.",
            place=table.place(row),
        )
    return low


def fill_cells(
    table: Table,
    formulas: Formulas,
    grouping: Grouping,
    slots: Integers,
    time_count: int,
    keys: list[str],
    request: Request,
) -> Cells:
    """The one formula's values. `slots` numbers each row's time, and `keys` are the columns of both."""
    ((name, tree),) = formulas.trees.items()
    columns = {column: numbers_in(table, column, request) for column in formulas.columns}
    shape = time_count, len(grouping.labels)
    cell_of_row = slots * shape[1] + grouping.groups
    others = label_columns(table, keys, formulas.columns)
    is_part = np.ones(len(table), dtype=bool)
    if not request.spec.sum_rows:
        _refuse_repeats(table, cell_of_row, others)
    elif columns:
        counts = np.nan_to_num(next(iter(columns.values())))
        for label in others:
            _refuse_added_times(table, label, cell_of_row, request)
            is_part &= ~total_rows(table, label, cell_of_row.astype(np.float64), counts, request)
    lines = np.zeros(shape, dtype=np.int64)
    lines.flat[cell_of_row] = table.lines

    def added(values: Floats) -> Floats:
        # In order of size, so that the order of the rows does not change the rounding.
        order = np.argsort(values)
        sums = np.bincount(cell_of_row[order], np.where(is_part, values, 0)[order], lines.size)
        return np.where(lines > 0, sums.reshape(shape), np.nan)

    is_spread = np.zeros(shape[0], dtype=bool)
    if not any(call.function in SERIES_FUNCTIONS for call in formulas.calls(name)):
        values = added(np.broadcast_to(evaluate(tree, columns), len(table)))
    else:
        grids = {column: added(numbers) for column, numbers in columns.items()}
        if request.spec.absent == "zero":
            for column in grids.keys() - formulas.running_totals:
                grids[column][lines == 0] = 0.0
        # A period before the first row, from which a running total may start.
        lead = int(bool(formulas.running_totals))
        has_row = np.pad(lines > 0, ((lead, 0), (0, 0)))
        by_group = [
            {column: np.append([np.nan] * lead, grid[:, at]) for column, grid in grids.items()}
            for at in range(shape[1])
        ]
        for (at, group), column in product(enumerate(by_group), formulas.running_totals):
            group[column], is_bridged = filled_in(
                group[column], has_row[:, at], request.spec.absent == "zero"
            )
            is_spread |= is_bridged[lead:]
        values = np.column_stack([evaluate(tree, group, SERIES_FUNCTIONS) for group in by_group])[
            lead:
        ]
    if is_spread.any():
        request.progress.note(
            "total-bridged",
            f"The running total behind {name} is lacking or falls at {is_spread.sum()} time(s). Its rise "
            "is spread evenly over them.",
        )
    return Cells(np.where(np.isfinite(values), values, np.nan), lines, is_spread)


def _refuse_added_times(table: Table, label: int, cell_of_row: Integers, request: Request) -> None:
    """Rows of different years or dates are seldom parts of one count."""
    times, codes = table.distinct(label)
    is_chosen = label in map(table.position, request.spec.where)
    are_times = all(STAMP.match(cell) or _YEAR.fullmatch(cell.strip()) for cell in times)
    are_added = len(np.unique(cell_of_row * len(times) + codes)) > len(np.unique(cell_of_row))
    if are_times and are_added and not is_chosen:
        title = quoted(table.header[label])
        raise InputError(
            f"the rows of {listing(times, 4)} in column {title} would be added up.",
            f"Choose one, as in `data.where: {{{title}: {times[-1]}}}`, or name that column under "
            "`data.time`. If they are parts of one count, list them all under `data.where`.",
            key=("data", "sum_rows"),
        )


def _refuse_repeats(table: Table, cell_of_row: Integers, others: list[int]) -> None:
    order = np.argsort(cell_of_row, kind="stable")
    if (at := first_flagged(np.diff(cell_of_row[order]) == 0)) is None:
        return
    first, second = order[at : at + 2]
    differing = [i for i in others if table.grid[first, i].strip() != table.grid[second, i].strip()]
    remedy = "Keep the one that is right."
    if differing:
        remedy = (
            f"Column {quoted(table.header[differing[0]])} tells them apart. Name it under `data.by` or "
            "`data.time`, or choose with `data.where`. If the rows are parts of one count, set "
            "`data.sum_rows: true`."
        )
    raise InputError(
        f"lines {table.lines[first]} and {table.lines[second]} both give the same value.",
        remedy,
        place=table.place(second),
    )


def with_absent_as_zero(cells: Cells) -> Cells:
    return replace(
        cells, values=np.where((cells.lines == 0) & np.isnan(cells.values), 0.0, cells.values)
    )


def refuse_missing(cells: Cells, grouping: Grouping, origin: str, when: Mapping[int, str]) -> None:
    """Refuse the first value that is missing. `when` names the times, if there are any."""
    if (cell := first_flagged(np.isnan(cells.values))) is None:
        return
    slot, group = divmod(cell, cells.values.shape[1])
    what = " ".join(filter(None, [grouping.labels[group], when.get(slot, "")]))
    subject = f"the value for {what}" if grouping.labels[group] else f"the value {what}".strip()
    bridged = " To bridge the gap, set `data.absent: missing`." if when else ""
    if line := cells.lines[slot, group]:
        raise InputError(
            f"{subject} is missing, or is no finite number.",
            f"Fill it in.{bridged}",
            place=f"{origin}:{line}",
        )
    raise InputError(
        f"{subject} has no row.",
        f"Add one; or, if no row means 0, set `data.absent: zero`.{bridged}",
        place=origin,
    )
