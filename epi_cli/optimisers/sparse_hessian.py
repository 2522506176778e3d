"""A Hessian from few gradients, by moving at once the coordinates that do not interact.

The method is that of Curtis, Powell and Reid (1974). A *hub* is a coordinate that interacts with many, as
a shared random walk's knot does with every stratum. Each hub is moved alone, and symmetry gives its row.
"""

from typing import NamedTuple

import numpy as np

from epi_cli.arrays import Floats, Integers, Mask
from epi_cli.compiler.pointers import Packed
from epi_cli.density.density import Density


class Grouping(NamedTuple):
    """Which of the `free` coordinates move together. The other arrays are in their order."""

    free: Integers
    groups: Integers
    """(free,): the number of each coordinate's group."""
    rows: Integers
    columns: Integers
    """With `rows`, the entries that are not 0 and that are read from the move of their column."""


def grouping_at(density: Density, position: Floats, free: Integers, steps: Floats) -> Grouping:
    """The groups, from which gradients change at all when each coordinate moves by its step."""
    moved = np.tile(position, (len(free) + 1, 1))
    moved[np.arange(len(free)), free] += steps
    gradients = density.evaluate(moved)[1][:, free]
    interacts = (gradients[:-1] != gradients[-1]) | np.eye(len(free), dtype=bool)
    interacts |= interacts.T
    is_hub = _hubs(interacts)
    is_read = interacts & (is_hub[None, :] | ~is_hub[:, None])

    groups = np.empty(len(free), np.int64)
    groups[is_hub] = np.arange(is_hub.sum())
    rows_taken: list[Mask] = []
    for column in np.flatnonzero(~is_hub):
        clashes = [np.any(taken & is_read[:, column]) for taken in rows_taken]
        if all(clashes):
            rows_taken.append(np.zeros(len(free), dtype=bool))
        group = [*clashes, False].index(False)
        rows_taken[group] |= is_read[:, column]
        groups[column] = is_hub.sum() + group
    return Grouping(free, groups, *np.nonzero(is_read))


def _hubs(interacts: Mask) -> Mask:
    """The most connected coordinates: as many as make the least number of groups that could do."""
    counts, order, least_groups = interacts.sum(axis=1), [], []
    for hubs in range(len(counts)):
        least_groups.append(hubs + counts.max())
        order.append(int(counts.argmax()))
        counts = counts - interacts[order[-1]]
        counts[order[-1]] = 0
    return np.isin(np.arange(len(counts)), order[: int(np.argmin(least_groups))])


def negative_hessian(
    density: Density, context: Packed, position: Floats, grouping: Grouping, steps: Floats
) -> Floats:
    """The matrix (free, free), by forward differences with these steps. It has NaN where they fail."""
    free, groups, rows, columns = grouping
    moved = np.tile(position, (groups.max() + 2, 1))
    moved[groups, free] += steps
    values, gradients = density.evaluate(moved, context=context)
    falls = np.where(np.isfinite(values[:-1, None]), gradients[-1] - gradients[:-1], np.nan)
    entries = falls[groups[columns], free[rows]] / steps[columns]
    hessian = np.zeros((len(free), len(free)))
    hessian[columns, rows] = entries
    hessian[rows, columns] = entries
    return hessian
