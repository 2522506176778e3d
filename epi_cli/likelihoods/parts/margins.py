"""Tables of whole numbers with given margins and only some cells allowed.

Rows and columns are the two sides of a graph whose edges are the allowed cells. Adding +1 and -1 in
turn around a cycle keeps the margins, and the cycles without chords connect all tables that have
the same margins. Swaps in 2 x 2 squares, the cycles of length four, need not.
"""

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
