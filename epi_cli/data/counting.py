"""Tables with several rows for one time: line lists, and parts to add up."""

import numpy as np

from epi_cli.arrays import Floats
from epi_cli.data.numbers import read_numbers
from epi_cli.data.table import Table
from epi_cli.errors import InputError
from epi_cli.progress import Progress
from epi_cli.spec.timeline import MAX_OUTPUT_TIMES, snap


def _summary(table: Table, columns: dict[str, Floats], firsts: list[int]) -> Table:
    """A table of numbers, each of whose rows is placed at a row of the original."""
    rows = [[repr(float(value)) for value in row] for row in zip(*columns.values(), strict=True)]
    return Table(
        table.origin, list(columns), rows, [table.lines[i] for i in firsts], ",", table.notes
    )


def count_events(table: Table, times: Floats, name: str) -> tuple[Table, Floats]:
    """How many rows there are at each distinct time. `times` are in order."""
    distinct, firsts, counts = np.unique(times, return_index=True, return_counts=True)
    table.notes.append(f"each of the {len(times)} rows is one {name}")
    return _summary(table, {name: counts.astype(float)}, firsts.tolist()), distinct


def count_cases(
    table: Table, times: Floats, name: str, period: float, end: float | None
) -> tuple[Table, Floats]:
    """Rows per period, from the start to the last whole period up to `end`, or the last case."""
    first, last = (
        min(np.ceil(times[0] / period), 1),
        np.floor((end or np.ceil(times[-1])) / period + 1e-9),
    )
    if not 0 <= last - first < MAX_OUTPUT_TIMES:
        raise InputError(
            f"the cases do not fill a sensible number of periods of {period:g} days.",
            "Check `time.start` and `data.interval`.",
            key=("data", "line_list"),
        )
    ends = snap(period * np.arange(first, last + 1))
    totals = np.searchsorted(times, ends, "right")
    table.notes.append(f"each of the {len(times)} rows is one case, counted per {period:g} day(s)")
    if totals[-1] < len(times):
        table.notes.append(
            f"{len(times) - totals[-1]} cases after the last whole period are left out"
        )
    counts = np.diff(totals, prepend=0).astype(float)
    return _summary(table, {name: counts}, np.maximum(totals - 1, 0).tolist()), ends


def sum_rows(
    table: Table, times: Floats, wanted: list[str], decimal: str | None, progress: Progress
) -> tuple[Table, Floats]:
    """The wanted columns added up at each time. A sum with a part missing is missing."""
    distinct, firsts, counts = np.unique(times, return_index=True, return_counts=True)
    usual, sums = np.bincount(counts).argmax(), {}
    for odd in np.flatnonzero(counts != usual)[:1]:
        progress.warn(
            f"Most times have {usual} rows to add up, but {np.sum(counts != usual)} do not and count as "
            f"missing. The first is that of {table.place(firsts[odd])}, with {counts[odd]}."
        )
    for name in dict.fromkeys(wanted):
        if (position := table.find(name)) is not None:
            total = np.add.reduceat(read_numbers(table, name, decimal), firsts)
            sums[table.header[position]] = np.where(counts == usual, total, np.nan)
    table.notes.append(f"{usual} rows are added up for each time")
    return _summary(table, sums, firsts.tolist()), distinct
