"""A matrix, such as contacts between age groups or travel between regions."""

import re
from dataclasses import replace
from itertools import combinations

import numpy as np

from epi_cli.arrays import Floats, first_flagged
from epi_cli.data.inputs.cells import numbers_in
from epi_cli.data.request import Request
from epi_cli.data.series.rows import TOTAL_WORDS, select
from epi_cli.data.strata.grouping import without_notes
from epi_cli.data.strata.labels import FileLabels, find_labels, label_key
from epi_cli.data.tables.numbers import as_number
from epi_cli.data.tables.table import Grid, Table, loosely, words_of
from epi_cli.errors import InputError, listing, quoted
from epi_cli.spec.dimensions import Dimension
from epi_cli.spec.schema.inputs import InputSpec

_COLUMN_TITLE = re.compile(r"^to\b|dest|contact|cnt|col|work")
_ROW_TITLE = re.compile(r"^from\b|orig|source|part|respond|row|resid|home")


def read_matrix(
    spec: InputSpec, table: Table, dimension: Dimension, request: Request
) -> tuple[FileLabels, Floats]:
    """A matrix's labels as the file has them, and its entries with rows and columns in that order."""
    table = without_notes(select(table, request), {})
    chosen = [table.position(column) for column in (*spec.where, *spec.excepted)]
    kept = [
        i
        for i, title in enumerate(table.header)
        if i not in chosen and (title or table.grid[:, i].any())
    ]
    table = replace(table, header=[table.header[i] for i in kept], grid=table.grid[:, kept])
    if ends := _columns_of_pairs(table, dimension):
        return _pivoted(spec, table, ends, request)
    if spec.value or spec.absent:
        raise InputError(
            "this has no meaning for a square table.",
            "Remove it.",
            key=("data", "value" if spec.value else "absent"),
        )
    if spec.labels is not None:
        table = _with_header_as_row(table, spec.labels, dimension)
        row_labels = spec.labels
    elif _has_no_labels(table):
        raise InputError(
            "the matrix seems to have no labels.",
            "List those of its rows, in order, under `data.labels`.",
            place=table.origin,
        )
    else:
        table, row_labels = _without_row_labels(table, dimension)
        _refuse_odd_labels(table, row_labels)
    _refuse_oblong(table, spec.labels)
    order = _row_order(table, row_labels)
    places = [table.place(row) for row in order]
    entries = _entries(table, row_labels, request)[order]
    return FileLabels(table.header, places, "the matrix"), entries


def _columns_of_pairs(table: Table, dimension: Dimension) -> list[int]:
    """For a table with a row for each pair of labels, the columns of the matrix's rows and columns."""
    titles = table.header
    if (
        len(titles) < 3
        or any(map(_is_number, titles))
        or np.any(find_labels(titles, dimension) >= 0)
    ):
        return []
    keys = {
        column: set(map(label_key, table.distinct(column)[0]))
        for column in range(len(titles))
        if len(table) and np.mean(find_labels(table.distinct(column)[0], dimension) >= 0) > 0.5
    }
    if len(keys) < 2:
        return []
    # Entries may pass for ages too, but only the two columns of labels have the same ones.
    ends = list(min(combinations(keys, 2), key=lambda pair: len(keys[pair[0]] ^ keys[pair[1]])))
    first, second = (words_of(titles[column]) for column in ends)
    is_reversed = _COLUMN_TITLE.search(first) and _ROW_TITLE.search(second)
    return ends[::-1] if is_reversed else ends


def _pivoted(
    spec: InputSpec, table: Table, ends: list[int], request: Request
) -> tuple[FileLabels, Floats]:
    others = [title for column, title in enumerate(table.header) if column not in ends]
    if spec.value is None and len(others) > 1:
        raise InputError(
            f"the entries may be in any of {listing(others)}.",
            "Name their column under `data.value`, and choose any setting with `data.where`.",
            place=table.origin,
        )
    values = numbers_in(table, spec.value or others[0], request)
    if (row := first_flagged(~(values >= 0))) is not None:
        raise InputError(
            "this entry is missing or negative.", "For none, write 0.", place=table.place(row)
        )
    cells = [cell.strip() for cell in table.grid[:, ends].ravel()]
    firsts = {label_key(cell): at for at, cell in reversed(list(enumerate(cells)))}
    numbers, labels = (
        dict(zip(firsts, range(len(firsts)), strict=True)),
        [cells[at] for at in firsts.values()],
    )
    rows, columns = np.reshape([numbers[label_key(cell)] for cell in cells], (-1, 2)).T
    entries, given = np.zeros((2, len(labels), len(labels)))
    np.add.at(given, (rows, columns), 1)
    entries[rows, columns] = values
    is_wrong = (given > 1) | ((given == 0) & (spec.absent != "zero"))
    if (cell := first_flagged(is_wrong.ravel())) is not None:
        one, other = (quoted(labels[at]) for at in divmod(cell, len(labels)))
        raise InputError(
            f"there are {given.flat[cell]:g} rows for {one} and {other}.",
            "Choose one for each pair with `data.where`. If no row means 0, set `data.absent: zero`.",
            place=table.origin,
        )
    row_title, column_title = (quoted(table.header[column]) for column in ends)
    table.notes.append(
        f"the matrix's rows are in column {row_title}, and its columns in {column_title}"
    )
    places = [table.place(at // 2) for at in firsts.values()]
    return FileLabels(labels, places, "the matrix"), entries


def _refuse_odd_labels(table: Table, row_labels: list[str]) -> None:
    """Refuse totals, and say which row makes a matrix oblong."""
    keys = list(map(label_key, row_labels))
    for row, label in enumerate(row_labels[: len(table)]):
        if loosely(label) in TOTAL_WORDS:
            raise InputError(
                "this is a row of totals.",
                "Remove it, and any column of totals.",
                place=table.place(row),
            )
        if keys[row] in keys[:row] and len(table) > len(table.header):
            raise InputError(
                f"the matrix is not square: it has a second row for {quoted(label)}.",
                "Remove one.",
                place=table.place(row),
            )
    lacking = [title for title in table.header if label_key(title) not in keys]
    if 0 < len(lacking) == len(table.header) - len(table) < len(table.header):
        raise InputError(
            f"the matrix is not square: it has no row for {listing(map(quoted, lacking))}.",
            "Give it one row and one column for each label, and no totals.",
            place=table.origin,
        )


def _is_number(cell: str) -> bool:
    return as_number(cell.strip()) is not None or as_number(cell.strip(), ",") is not None


def _has_no_labels(table: Table) -> bool:
    """Whether the whole file is a square of numbers, whose first row is not also its first column."""
    across, down = (set(map(label_key, edge)) for edge in (table.header[1:], table.grid[:, 0]))
    is_square = len(table.header) == len(table) + 1
    return is_square and all(map(_is_number, [*table.header, *table.grid[:, 0]])) and across != down


def _with_header_as_row(table: Table, labels: list[str], dimension: Dimension) -> Table:
    """A file without labels, whose first line was taken for a header."""
    texts = [cell for cell in table.header if not _is_number(cell)]
    if texts and len(table) >= len(labels):
        raise InputError(
            f"the matrix has labels of its own, such as {quoted(texts[-1])}.",
            f"Remove this key if they are those of {dimension.name}; or else remove them from the file.",
            key=("data", "labels"),
        )
    grid: Grid = np.vstack([np.array(table.header, dtype=object), table.grid])
    lines = np.append(table.lines[0] - 1 if len(table) else 1, table.lines)
    header = labels if len(labels) == len(table.header) else table.header
    return replace(table, header=list(header), grid=grid, lines=lines)


def _without_row_labels(table: Table, dimension: Dimension) -> tuple[Table, list[str]]:
    """The entries, and the rows' labels. If only the columns have labels, the rows are in their order."""
    first = [cell.strip() for cell in table.grid[:, 0]]
    has_text = not all(map(_is_number, first))
    is_one_wider = len(table.header) == len(table) + 1
    is_labelled = is_one_wider or np.all(find_labels(first, dimension) >= 0)
    if has_text or (is_labelled and find_labels(table.header[:1], dimension)[0] < 0):
        return replace(table, header=table.header[1:], grid=table.grid[:, 1:]), first
    return table, table.header


def _refuse_oblong(table: Table, labels: list[str] | None) -> None:
    rows, columns = table.grid.shape
    if rows != columns:
        raise InputError(
            f"the matrix is not square: it has {rows} row(s) and {columns} column(s) of entries.",
            "Give it one row and one column for each label, and no totals.",
            place=table.origin,
        )
    if labels is not None and len(labels) != rows:
        raise InputError(
            f"there are {len(labels)} labels, but {table.origin} has {rows} rows and columns.",
            "Give one label for each row, in order.",
            key=("data", "labels"),
        )


def _row_order(table: Table, row_labels: list[str]) -> list[int]:
    """For each column, the row that has its label."""
    rows = {label_key(label): row for row, label in enumerate(row_labels)}
    if len(rows) < len(row_labels) or rows.keys() != set(map(label_key, table.header)):
        raise InputError(
            "the matrix's rows and columns must have the same labels, each once.",
            f"The rows have {listing(row_labels, 25)}. The columns have {listing(table.header, 25)}.",
            place=table.origin,
        )
    return [rows[label_key(label)] for label in table.header]


def _entries(table: Table, row_labels: list[str], request: Request) -> Floats:
    size = len(table)
    lines = np.repeat(table.lines, size)
    cells = replace(table, header=["entries"], grid=table.grid.reshape(-1, 1), lines=lines)
    values = numbers_in(cells, "entries", request)
    if (cell := first_flagged(~(values >= 0))) is not None:
        row, column = divmod(cell, size)
        is_negative = values[cell] < 0
        raise InputError(
            f"the entry in row {quoted(row_labels[row])} and column {quoted(table.header[column])} is "
            + (f"negative: {values[cell]:g}." if is_negative else "missing."),
            "Correct it." if is_negative else "Fill it in. For none, write 0.",
            place=table.place(row),
        )
    return values.reshape(size, size)
