"""Choosing a table's rows, and making sure that each has a time of its own."""

import numpy as np

from epi_cli.arrays import Floats
from epi_cli.data.numbers import as_number
from epi_cli.data.table import Table, loosely
from epi_cli.errors import InputError, listing, nearest, quoted
from epi_cli.progress import Progress
from epi_cli.spec.config import at_key
from epi_cli.spec.timeline import Timeline

_TOTALS = {"total", "totals", "totale", "grand_total", "sum"}


def select(table: Table, where: dict[str, str]) -> list[int]:
    """The rows that match. Text matches whatever its case; `1` matches `01`."""
    rows = list(range(len(table.rows)))
    for column, wanted in where.items():
        with at_key("data", "where", column):
            cells = table.cells(column)
            present = list(dict.fromkeys(cells[row] for row in rows))
            matching = {cell for cell in present if _matches(cell, wanted.strip())}
            if not matching:
                closest = nearest(wanted, present, count=5, cutoff=0.0)
                raise InputError(
                    f"no row has {quoted(wanted)} in that column.",
                    f"The nearest values are {listing(map(quoted, closest))}.",
                )
        rows = [row for row in rows if cells[row] in matching]
    return rows


def _matches(cell: str, wanted: str) -> bool:
    number = as_number(cell)
    return loosely(cell) == loosely(wanted) or (number is not None and number == as_number(wanted))


def without_totals(table: Table, time_column: str, progress: Progress) -> Table:
    """The table less any row that has the word "total" for its time."""
    kept = []
    for row, cell in enumerate(table.cells(time_column)):
        if loosely(cell).rstrip(":") in _TOTALS:
            progress.warn(f"{table.place(row)}: this row of totals is left out.")
        else:
            kept.append(row)
    return table.take(kept)


def refuse_repeats(table: Table, times: Floats, time_column: str, timeline: Timeline) -> None:
    """Refuse two rows with one time. `times` are in order."""
    repeats = np.flatnonzero(np.diff(times) == 0)
    if not repeats.size:
        return
    row = int(repeats[0])
    first, second = table.rows[row], table.rows[row + 1]
    differing = [
        i
        for i in range(len(table.header))
        if first[i] != second[i] and i != table.find(time_column)
    ]
    remedy = (
        "The rows do not differ otherwise. Remove one; or, if each is a case, set `data.line_list`."
    )
    if differing:
        # The likeliest label: it tells most rows apart, is text, and has few values.
        def rank(i: int) -> tuple[int, bool, int]:
            cells = [cells[i] for cells in table.rows]
            told_apart = len(set(zip(times.tolist(), cells, strict=True)))
            return -told_apart, as_number(first[i].strip()) is not None, len(set(cells))

        best = min(differing, key=rank)
        title = table.header[best]
        remedy = (
            f"Column {quoted(title)} tells them apart ({quoted(first[best])} and "
            f"{quoted(second[best])}). Remove one row, or choose with "
            f"`data.where: {{{title}: {first[best].strip()}}}`. To add them up, set `data.sum_rows`."
        )
    raise InputError(
        f"lines {table.lines[row]} and {table.lines[row + 1]} are both for "
        f"{timeline.label(times[row])}.",
        remedy,
        place=table.place(row + 1),
    )
