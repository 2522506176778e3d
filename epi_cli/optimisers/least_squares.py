"""Bounded least squares from several starts.

Groups of parameters that share no residual, such as those of phases that restart from data, are
solved apart. Each group then keeps its own best start.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from epi_cli.arrays import Floats, Mask
from epi_cli.execution import Execution
from epi_cli.parallel import map_in_order

SCREENED = 40
"""Each start is the best of this many random points."""
FIRST_EVALUATIONS = 120
LAST_EVALUATIONS = 1500


class Residuals(Protocol):
    """Residuals (values,) and their Jacobian (values, parameters). `which` picks some of the values."""

    def copy(self) -> Self: ...
    def at(self, parameters: Floats, which: Any = ...) -> Floats: ...
    def jacobian(self, parameters: Floats, which: Any = ...) -> Floats: ...


@dataclass(frozen=True)
class Solution:
    values: Floats
    is_used: Mask
    """Whether the residuals depend on the parameter at all."""
    has_converged: bool


class _Descent(NamedTuple):
    cost: float
    """Half the sum of squares."""
    point: Floats
    has_converged: bool


def groups_of(pattern: Mask) -> list[tuple[Mask, Mask]]:
    """Masks of the residuals and parameters of each separate problem, from the Jacobian's non-zeros."""
    from scipy.sparse.csgraph import connected_components

    _, labels = connected_components(pattern.T @ pattern, directed=False)
    groups = [
        (pattern[:, labels == label].any(axis=1), labels == label) for label in np.unique(labels)
    ]
    return [(np.asarray(rows), columns) for rows, columns in groups if rows.any()]


def _descend(
    residuals: Residuals, start: Floats, group: tuple[Mask, Mask], bounds: Floats, evaluations: int
) -> _Descent:
    """SciPy's trust-region least squares on one group's parameters, for so many evaluations at most."""
    from scipy.optimize import least_squares

    (rows, columns), point = group, start.copy()

    def placed(free: Floats) -> Floats:
        point[columns] = free
        return point

    with np.errstate(all="ignore"):
        found = least_squares(
            lambda free: residuals.at(placed(free), rows),
            start[columns],
            lambda free: np.nan_to_num(residuals.jacobian(placed(free), rows)[:, columns]),
            bounds[:, columns],
            x_scale="jac",
            ftol=1e-7,
            max_nfev=evaluations,
        )
    return _Descent(cost=float(found.cost), point=placed(found.x), has_converged=found.status > 0)


class HeldSquares:
    """The least sum of squares with one parameter held, over the group of parameters that it is in."""

    def __init__(self, residuals: Residuals, best: Floats, held: int, bounds: Floats) -> None:
        self._residuals, self._held, self._bounds = residuals, held, bounds
        # At `best` itself, a parameter on a bound can hide others.
        noise = np.random.default_rng(0).standard_normal((3, len(best)))
        probes = [best, *np.clip(best + 0.01 * noise * np.maximum(np.abs(best), 1e-6), *bounds)]
        pattern = np.any(
            [np.nan_to_num(residuals.jacobian(probe)) != 0 for probe in probes], axis=0
        )
        nothing = np.zeros(len(pattern), bool), np.zeros(len(best), bool)
        self.rows: Mask
        self.columns: Mask
        self.rows, self.columns = next(
            (group for group in groups_of(pattern) if group[1][held]), nothing
        )

    def least(self, start: Floats) -> tuple[float, Floats]:
        """The least sum from `start`, which has the held value, and where that is. It may be inf."""
        free = self.columns & (np.arange(len(start)) != self._held)
        with np.errstate(all="ignore"):
            squares = float(np.sum(self._residuals.at(start, self.rows) ** 2))
        if not np.isfinite(squares):
            return np.inf, start
        if not free.any():
            return squares, start
        found = _descend(self._residuals, start, (self.rows, free), self._bounds, LAST_EVALUATIONS)
        return 2 * found.cost, found.point


def minimise_squares(
    residuals: Residuals,
    random_points: Callable[[int, int], Floats],
    bounds: Floats,
    starts: int,
    execution: Execution,
) -> Solution | None:
    """The least squares within `bounds` (2, parameters), or None if no point has finite residuals.

    `random_points(start, count)` gives the candidates (count, parameters) for one of the `starts`.
    """
    jobs, progress = execution.jobs, execution.progress
    valid = (point for point in random_points(0, 5000) if np.isfinite(residuals.at(point)).all())
    probes = [point for point, _ in zip(valid, range(3), strict=False)]
    if not probes:
        return None
    pattern = np.asarray(np.any([residuals.jacobian(point) != 0 for point in probes], axis=0))
    groups = groups_of(pattern)
    progress.stage("Minimising the squares", (starts + 1) * len(groups))

    def attempt(task: tuple[int, int]) -> _Descent:
        group, start = task
        rows, columns = groups[group]
        copied = residuals.copy()
        points = [*np.where(columns, random_points(start, SCREENED), probes[0]), probes[0]]
        with np.errstate(all="ignore"):
            costs = np.nan_to_num(
                [np.sum(copied.at(point, rows) ** 2) for point in points], nan=np.inf
            )
        chosen = int(np.argmin(costs[:-1])) if costs[:-1].min() < 1e300 else -1
        return _descend(copied, points[chosen], groups[group], bounds, FIRST_EVALUATIONS)

    tasks = [(group, start) for group in range(len(groups)) for start in range(starts)]
    found = []
    for result in map_in_order(attempt, tasks, jobs):
        found.append(result)
        progress.advance(1)

    def polish(index: int) -> _Descent:
        best = min(found[index * starts : (index + 1) * starts], key=lambda descent: descent.cost)
        return _descend(residuals.copy(), best.point, groups[index], bounds, LAST_EVALUATIONS)

    values, has_converged = probes[0].copy(), True
    polished = map_in_order(polish, range(len(groups)), jobs)
    for (_, columns), (_, point, is_done) in zip(groups, polished, strict=True):
        values[columns], has_converged = point[columns], has_converged and is_done
        progress.advance(1)
    is_used = np.asarray(pattern.any(axis=0))
    return Solution(values=values, is_used=is_used, has_converged=has_converged)
