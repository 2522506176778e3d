"""Tables of whole numbers with given margins and only some cells allowed.

Rows and columns are the two sides of a graph whose edges are the allowed cells. Adding +1 and -1 in
turn around a cycle keeps the margins, and the cycles without chords connect all tables that have
the same margins. Swaps in 2 x 2 squares, the cycles of length four, need not.
"""

from typing import NamedTuple

import numpy as np

from epi_cli.arrays import Floats
from epi_cli.errors import InputError

MAX_CYCLES = 2000
_MAX_PATHS = 1_000_000


def chordless_cycles(cells: list[tuple[int, int]]) -> list[list[int]]:
    """The chordless cycles among (row, column) cells, each as its cells' positions in order around it."""
    edges = {(2 * row, 2 * column + 1): index for index, (row, column) in enumerate(cells)}
    edges |= {(b, a): index for (a, b), index in edges.items()}
    neighbours: dict[int, set[int]] = {}
    for a, b in edges:
        neighbours.setdefault(a, set()).add(b)
    cycles: list[list[int]] = []
    paths = [[a, b] for a, b in edges if a < b]
    for _ in range(_MAX_PATHS):
        if not paths or len(cycles) > MAX_CYCLES:
            break
        path = paths.pop()
        for node in sorted(neighbours[path[-1]] - set(path)):
            if node < path[0] or neighbours[node] & set(path[1:-1]):
                continue
            if path[0] not in neighbours[node]:
                paths.append([*path, node])
            elif path[1] < node:
                cycles.append(
                    [
                        edges[pair]
                        for pair in zip([*path, node], [*path[1:], node, path[0]], strict=True)
                    ]
                )
    if paths:
        raise InputError(
            f"the model's transitions leave more than {MAX_CYCLES} ways to rearrange a day's moves.",
            "Use fewer transitions.",
            key=("model",),
        )
    return cycles


def feasible_table(cells: list[tuple[int, int]], rows: Floats, columns: Floats) -> Floats | None:
    """A table (cells,) with these row and column sums and the fewest moves, or None if there is none."""
    from scipy.optimize import linprog

    sources, targets = np.array(cells).T
    sums = np.vstack([np.arange(len(rows))[:, None] == ends for ends in (sources, targets)])
    margins = np.append(rows, columns)
    found = linprog(sources != targets, A_eq=sums, b_eq=margins, method="highs-ds")
    # The constraints are totally unimodular, so a vertex is whole.
    return (
        np.rint(found.x)
        if found.success and np.array_equal(sums @ np.rint(found.x), margins)
        else None
    )


class Freedom(NamedTuple):
    """All the tables that share one table's margins: it plus whole multiples of some cycles."""

    basis: Floats
    """(degrees of freedom, cells): the cycles, as -1, 0 and 1."""
    interior: Floats
    """(cells,): a real table with these margins, above 0 in every cell that any cycle passes."""


def freedom_of(cells: list[tuple[int, int]], table: Floats) -> Freedom:
    """The freedom that its margins leave a table. It is less where they force a cell to be empty.

    An empty cell can be filled if a cycle passes it that subtracts only from cells that are not empty.
    So its row and column must be strongly connected, by arrows from row to column along every cell and
    back along those that hold someone. The cycles are those that each further cell closes in a
    spanning forest.
    """
    from scipy.optimize import linprog
    from scipy.sparse.csgraph import connected_components

    rows, columns = np.array(cells).T
    columns = columns + rows.max() + 1
    arrows = np.zeros((columns.max() + 1,) * 2, bool)
    arrows[rows, columns] = True
    arrows[columns, rows] = table > 0
    labels = connected_components(arrows, connection="strong")[1]
    incidence = np.zeros((len(arrows), len(cells)))
    incidence[rows, range(len(cells))] = incidence[columns, range(len(cells))] = 1

    # The fullest cells make the forest, so that the pivots are the small ones.
    trees, forest, pivots = np.arange(len(arrows)), list[int](), list[int]()
    for cell in np.argsort(-table, kind="stable").tolist():
        row, column = rows[cell], columns[cell]
        if labels[row] != labels[column]:
            continue
        if trees[row] == trees[column]:
            pivots.append(cell)
        else:
            forest.append(cell)
            trees[trees == trees[row]] = trees[column]
    basis = np.eye(len(cells))[pivots]
    if not pivots:
        return Freedom(basis, table)
    basis[:, forest] = -np.rint(np.linalg.lstsq(incidence[:, forest], incidence[:, pivots])[0]).T

    # The interior table has the greatest least cell.
    is_open = basis.any(axis=0)
    constraints = np.column_stack([-basis.T[is_open], np.ones(is_open.sum())])
    cost = np.append(np.zeros(len(pivots)), -1)
    multiples = linprog(cost, constraints, table[is_open], bounds=(None, None)).x[:-1]
    return Freedom(basis, table + multiples @ basis)
