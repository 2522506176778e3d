"""Bounded least squares from several starts, with standard errors.

Groups of unknowns that share no residual, such as those of phases that restart from data, are
solved apart. Each group then keeps its own best start.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol, Self

import numpy as np

from epi_cli.arrays import Floats, Mask
from epi_cli.parallel import map_in_order
from epi_cli.progress import Progress

SCREENED = 40
"""Each start is the best of this many random points."""
FIRST_EVALUATIONS = 120
LAST_EVALUATIONS = 1500


class Residuals(Protocol):
    def copy(self) -> Self: ...
    def at(self, unknowns: Floats, which: Any = ...) -> Floats: ...
    def slopes(self, unknowns: Floats, which: Any = ...) -> Floats: ...


@dataclass(frozen=True)
class Solution:
    values: Floats
    errors: Floats
    """Standard errors: inf for an unknown that the residuals cannot tell from others."""
    is_used: Mask
    """Whether the residuals depend on the unknown at all."""
    has_converged: bool


def _groups(pattern: Mask) -> list[tuple[Mask, Mask]]:
    """Masks of the residuals and of the unknowns of each separate problem."""
    from scipy.sparse.csgraph import connected_components

    _, labels = connected_components(pattern.T @ pattern, directed=False)
    groups = [
        (pattern[:, labels == label].any(axis=1), labels == label) for label in np.unique(labels)
    ]
    return [(np.asarray(rows), columns) for rows, columns in groups if rows.any()]


def _descend(
    residuals: Residuals, start: Floats, group: tuple[Mask, Mask], bounds: Floats, evaluations: int
) -> tuple[float, Floats, bool]:
    from scipy.optimize import least_squares

    (rows, columns), point = group, start.copy()

    def placed(own: Floats) -> Floats:
        point[columns] = own
        return point

    with np.errstate(all="ignore"):
        found = least_squares(
            lambda own: residuals.at(placed(own), rows),
            start[columns],
            lambda own: np.nan_to_num(residuals.slopes(placed(own), rows)[:, columns]),
            bounds[:, columns],
            x_scale="jac",
            ftol=1e-7,
            max_nfev=evaluations,
        )
    return float(found.cost), placed(found.x), found.status > 0


def _standard_errors(slopes: Floats, cost: float) -> Floats:
    count, size = slopes.shape
    lengths = np.maximum(np.linalg.norm(slopes, axis=0), 1e-300)
    _, sizes, axes = np.linalg.svd(np.vstack([slopes / lengths, np.zeros((size, size))]), False)
    is_flat = sizes < 1e-9
    variance = 2 * cost / (count - size) if count > size else np.inf
    with np.errstate(all="ignore"):
        errors = np.sqrt(variance * (axes[~is_flat].T ** 2) @ sizes[~is_flat] ** -2.0) / lengths
    return np.where((np.abs(axes[is_flat]) > 1e-4).any(axis=0), np.inf, errors)


def minimise_squares(
    residuals: Residuals,
    scatter: Callable[[int, int], Floats],
    bounds: Floats,
    starts: int,
    jobs: int,
    progress: Progress,
) -> Solution | None:
    """`scatter(start, count)` gives random points. None means that none of them could be solved."""
    valid = (point for point in scatter(0, 5000) if np.isfinite(residuals.at(point)).all())
    probes = [point for point, _ in zip(valid, range(3), strict=False)]
    if not probes:
        return None
    pattern = np.asarray(np.any([residuals.slopes(point) != 0 for point in probes], axis=0))
    groups = _groups(pattern)
    progress.stage("Minimising the squares", (starts + 1) * len(groups))

    def attempt(task: tuple[int, int]) -> tuple[float, Floats, bool]:
        (rows, columns), own = groups[task[0]], residuals.copy()
        points = [*np.where(columns, scatter(task[1], SCREENED), probes[0]), probes[0]]
        with np.errstate(all="ignore"):
            costs = np.nan_to_num(
                [np.sum(own.at(point, rows) ** 2) for point in points], nan=np.inf
            )
        chosen = int(np.argmin(costs[:-1])) if costs[:-1].min() < 1e300 else -1
        return _descend(own, points[chosen], groups[task[0]], bounds, FIRST_EVALUATIONS)

    tasks = [(group, start) for group in range(len(groups)) for start in range(starts)]
    found = []
    for result in map_in_order(attempt, tasks, jobs):
        found.append(result)
        progress.advance(1)

    def polish(index: int) -> tuple[float, Floats, bool]:
        _, best, _ = min(found[index * starts : (index + 1) * starts], key=lambda result: result[0])
        return _descend(residuals.copy(), best, groups[index], bounds, LAST_EVALUATIONS)

    values, errors, has_converged = probes[0].copy(), np.full(len(probes[0]), np.nan), True
    polished = map_in_order(polish, range(len(groups)), jobs)
    for (rows, columns), (cost, point, is_done) in zip(groups, polished, strict=True):
        values[columns], has_converged = point[columns], has_converged and is_done
        errors[columns] = _standard_errors(residuals.slopes(point, rows)[:, columns], cost)
        progress.advance(1)
    return Solution(values, errors, np.asarray(pattern.any(axis=0)), has_converged)
