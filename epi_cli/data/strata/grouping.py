"""Which stratum each row of a table belongs to."""

import json
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from epi_cli.arrays import Integers
from epi_cli.data.series.rows import TOTAL_WORDS
from epi_cli.data.strata.labels import FileLabels, find_labels, label_key, matched
from epi_cli.data.tables.numbers import is_missing
from epi_cli.data.tables.table import Table, is_note
from epi_cli.errors import InputError, quoted, suggest
from epi_cli.spec.config import at_key
from epi_cli.spec.dimensions import Dimension, Dims

MAX_LISTED = 25


@dataclass(frozen=True)
class Grouping:
    """A table's rows in *groups*, which have the same labels. Finer ages give a stratum several."""

    groups: Integers
    """(rows,): each row's group."""
    strata: Integers
    """(groups,): each group's position among the strata."""
    labels: list[str]
    """Each group's labels, as the file has them."""
    expected: Integers
    """(strata,): how many groups each would have if the file had every combination of its labels."""

    @property
    def is_finer(self) -> bool:
        return bool(self.expected.max() > 1)


def dimension_named(name: str, dimensions: Dims) -> Dimension:
    by_name = {dimension.name: dimension for dimension in dimensions}
    if name not in by_name:
        raise InputError(
            f"there is no dimension {name}.",
            suggest(name, by_name, "The dimensions are") or "List its labels under `dimensions`.",
        )
    return by_name[name]


def label_columns(by: Mapping[str, str], dimensions: Dims) -> dict[Dimension, str]:
    """The column of each dimension under a table's `by`, in the order of the config's dimensions."""
    found = {}
    for name, column in by.items():
        with at_key("data", "by", name):
            found[dimension_named(name, dimensions)] = column
    return dict(sorted(found.items()))


def without_notes(table: Table, columns: Mapping[Dimension, str]) -> Table:
    """The table less any text under it, such as `Source: ...`, which has no label of a stratum."""
    count = len(table)
    while count > 1 and is_note(row := table.grid[count - 1]):
        cells = {dim: row[table.position(column)] for dim, column in columns.items()}
        if cells and all(find_labels([cell], dim)[0] >= 0 for dim, cell in cells.items()):
            break
        count -= 1
    if count < len(table):
        table.notes.append(
            f"the text under the table is left out, from line {table.lines[count]} on"
        )
    return table.take(np.arange(len(table)) < count)


def group_rows(
    table: Table,
    columns: Mapping[Dimension, str],
    absent: str | None,
    others: Mapping[str, str] | None = None,
) -> Grouping:
    """The groups of a table, in an order that does not depend on that of its rows."""
    combined, strata = np.zeros((2, len(table)), dtype=np.int64)
    expected = np.ones(1, dtype=np.int64)
    for dimension, column in columns.items():
        with at_key("data", "by", dimension.name):
            cells, codes = table.distinct(column)
        labels = _labels_in(table, column, dimension)
        if others and dimension.name in others:
            labels = _pooled(labels, dimension, others[dimension.name])
        found = matched(labels, dimension, absent)
        keys = [repr(label_key(cell)) for cell in cells]
        _, firsts, spelt_alike = np.unique(keys, return_index=True, return_inverse=True)
        combined = np.unique(combined * len(firsts) + spelt_alike[codes], return_inverse=True)[1]
        strata = strata * len(dimension) + found[codes]
        parts = np.bincount(found[firsts], minlength=len(dimension))
        expected = np.outer(expected, np.maximum(parts, 1)).ravel()
    firsts = np.unique(combined, return_index=True)[1]
    at = [table.position(column) for column in columns.values()]
    texts = [", ".join(cell.strip() for cell in table.grid[row, at]) for row in firsts]
    return Grouping(groups=combined, strata=strata[firsts], labels=texts, expected=expected)


def _pooled(labels: FileLabels, dimension: Dimension, pool: str) -> FileLabels:
    """The labels with `pool` for each that the dimension lacks. Totals and blanks stay as they are."""
    if find_labels([pool], dimension)[0] < 0:
        raise InputError(
            f"{quoted(pool)} is not a label of {dimension.name}.",
            "Add it under `dimensions`.",
            key=("data", "others", dimension.name),
        )
    cells = [
        pool if at < 0 and not (is_missing(cell, ()) or label_key(cell) in TOTAL_WORDS) else cell
        for cell, at in zip(labels.cells, find_labels(labels.cells, dimension), strict=True)
    ]
    return labels._replace(cells=cells)


def _labels_in(table: Table, column: str, dimension: Dimension) -> FileLabels:
    cells, codes = table.distinct(column)
    known = [cell for cell, at in zip(cells, find_labels(cells, dimension), strict=True) if at >= 0]
    strays = [cell for cell in cells if cell not in known]
    how, title = "", json.dumps(column, ensure_ascii=False)
    if 0 < len(strays) <= MAX_LISTED and len(strays) < len(known) / 4:
        listed = json.dumps(strays, ensure_ascii=False)
        how = f"; or leave out the other rows, with `data.except: {{{title}: {listed}}}`"
    elif known:
        listed = json.dumps(known, ensure_ascii=False) if len(known) <= MAX_LISTED else "[...]"
        choice = listed if strays else "[...]"
        how = f"; or choose the rows to use, with `data.where: {{{title}: {choice}}}`"
    firsts = np.unique(codes, return_index=True)[1]
    return FileLabels(cells, list(map(table.place, firsts)), f"column {quoted(column)}", how)
