"""LU factors of sparse matrices that all have one pattern, which is analysed once.

Pivots are taken from the diagonal, in Markowitz's order. That suits I / h - J for a compartmental model,
whose columns are close to diagonally dominant. Rows and columns keep their own numbers throughout.
"""

from typing import NamedTuple

import numpy as np

from epi_cli.arrays import Floats, Integers, IntVector, Mask, Vector
from epi_cli.jit import helper


class Pattern(NamedTuple):
    """Where the factors have entries, row by row in the order of elimination."""

    order: IntVector
    """(pivots,): the row that is eliminated at each turn."""
    starts: IntVector
    """(pivots + 1,): where each turn's entries begin. Those of L come first."""
    diagonals: IntVector
    """(pivots,): where each turn's pivot is. Once it is factored, that cell holds its reciprocal."""
    columns: IntVector
    """(entries,)."""
    turns: IntVector
    """(rows,): the inverse of `order`."""
    row: Vector
    """(rows,): working space."""


def analyse(is_entry: Mask) -> Pattern:
    """The pattern of the factors of a square matrix. Its row and column 0, for the time, are left out."""
    filled = is_entry | np.eye(len(is_entry), dtype=bool)
    filled[0], filled[:, 0] = False, False
    is_left, order = np.arange(len(filled)) > 0, []
    in_row, in_column = filled.sum(axis=1), filled.sum(axis=0)
    for _ in range(len(filled) - 1):
        pivot = int(np.argmin(np.where(is_left, (in_row - 1) * (in_column - 1), np.inf)))
        order.append(pivot)
        is_left[pivot] = False
        rows, columns = (
            np.flatnonzero(line & is_left) for line in (filled[:, pivot], filled[pivot])
        )
        is_new = ~filled[np.ix_(rows, columns)]
        in_row[rows] += is_new.sum(axis=1) - 1
        in_column[columns] += is_new.sum(axis=0) - 1
        filled[np.ix_(rows, columns)] = True
    row_turns, column_turns = np.nonzero(filled[np.ix_(order, order)])
    return Pattern(
        order=np.array(order),
        starts=np.searchsorted(row_turns, np.arange(len(order) + 1)),
        diagonals=np.flatnonzero(row_turns == column_turns),
        columns=np.array(order)[column_turns],
        turns=np.append(-1, np.argsort(order)),
        row=np.zeros(len(filled)),
    )


def cells_of(pattern: Pattern, rows: Integers, columns: Integers) -> Integers:
    """Where these entries are kept. Any in row or column 0 goes to a spare cell after the last."""
    size = len(pattern.turns)
    turns = np.repeat(np.arange(len(pattern.order)), np.diff(pattern.starts))
    keys = turns * size + pattern.turns[pattern.columns]
    found = np.searchsorted(keys, pattern.turns[rows] * size + pattern.turns[columns])
    return np.where((rows == 0) | (columns == 0), len(keys), found)


@helper
def factor(pattern: Pattern, cells: Floats) -> bool:
    """Turn a matrix into its factors, in place. Return whether its determinant is above 0."""
    starts, diagonals, columns, row = (
        pattern.starts,
        pattern.diagonals,
        pattern.columns,
        pattern.row,
    )
    is_positive = True
    for turn in range(len(diagonals)):
        for at in range(starts[turn], starts[turn + 1]):
            row[columns[at]] = cells[at]
        for at in range(starts[turn], diagonals[turn]):
            earlier = pattern.turns[columns[at]]
            multiple = row[columns[at]] * cells[diagonals[earlier]]
            row[columns[at]] = multiple
            for other in range(diagonals[earlier] + 1, starts[earlier + 1]):
                row[columns[other]] -= multiple * cells[other]
        for at in range(starts[turn], starts[turn + 1]):
            cells[at] = row[columns[at]]
        cells[diagonals[turn]] = 1.0 / cells[diagonals[turn]]
        is_positive ^= cells[diagonals[turn]] < 0.0
    return is_positive


@helper
def solve(pattern: Pattern, cells: Floats, vector: Floats) -> None:
    """Replace b by the x for which M x = b."""
    order, starts, diagonals, columns = (
        pattern.order,
        pattern.starts,
        pattern.diagonals,
        pattern.columns,
    )
    for turn in range(len(order)):
        value = vector[order[turn]]
        for at in range(starts[turn], diagonals[turn]):
            value -= cells[at] * vector[columns[at]]
        vector[order[turn]] = value
    for turn in range(len(order) - 1, -1, -1):
        value = vector[order[turn]]
        for at in range(diagonals[turn] + 1, starts[turn + 1]):
            value -= cells[at] * vector[columns[at]]
        vector[order[turn]] = value * cells[diagonals[turn]]


@helper
def solve_transposed(pattern: Pattern, cells: Floats, vector: Floats) -> None:
    """Replace b by the x for which M' x = b."""
    order, starts, diagonals, columns = (
        pattern.order,
        pattern.starts,
        pattern.diagonals,
        pattern.columns,
    )
    for turn in range(len(order)):
        value = vector[order[turn]] * cells[diagonals[turn]]
        vector[order[turn]] = value
        for at in range(diagonals[turn] + 1, starts[turn + 1]):
            vector[columns[at]] -= cells[at] * value
    for turn in range(len(order) - 1, -1, -1):
        value = vector[order[turn]]
        for at in range(starts[turn], diagonals[turn]):
            vector[columns[at]] -= cells[at] * value
