"""The marginal density of hyperparameters, by Laplace's approximation (Tierney and Kadane 1986).

The joint density of hyperparameters h and the other coordinates x has no useful mode. But each h has a
*slice*: the mode of x given h, and the negative Hessian H there. The marginal density of h is about
p(x, h) / sqrt(det H), as in INLA and TMB.
"""

import threading
from itertools import combinations
from typing import NamedTuple

import numpy as np
import scipy  # It loads `linalg` on first use.

from epi_cli.arrays import Floats, Mask
from epi_cli.compiler.pointers import Packed
from epi_cli.density.density import Density
from epi_cli.optimisers.bfgs import maximise
from epi_cli.optimisers.modes import local_covariance
from epi_cli.optimisers.sparse_hessian import grouping_at, negative_hessian
from epi_cli.parallel import map_in_order

DIFFERENCE = 1e-4
"""The step of a Hessian's differences, in conditional standard deviations."""
LEAST_RISE = 1e-5
"""A slice's mode is found when Newton's step promises less than this in the log density."""
STEPS_PER_HESSIAN, MOST_HESSIANS = 15, 5
MOST_ITERATIONS = 25
LONGEST_MOVE = 1.0
"""Towards the marginal's peak, in widths of the prior."""
LEAST_MARGINAL_RISE = 0.2


class Slice(NamedTuple):
    mode: Floats
    """(dimension,), with the hyperparameters at their given values."""
    root: Floats
    """(free, free): the lower Cholesky factor of H."""
    log_density: float

    @property
    def log_width(self) -> float:
        """log(1 / sqrt(det H))."""
        return -float(np.log(self.root.diagonal()).sum())

    @property
    def log_marginal(self) -> float:
        return self.log_density + self.log_width


class Slices:
    """Finds slices. `held` marks the hyperparameters, and `widths` are the priors'."""

    def __init__(self, density: Density, start: Floats, held: Mask, widths: Floats) -> None:
        self.density, self.held, self.widths = density, held, widths
        self.free, self._of_thread = np.flatnonzero(~held), threading.local()
        self.first = self._searched(start)
        self.grouping = grouping_at(density, self.first.mode, self.free, self._steps(self.first))

    @property
    def _context(self) -> Packed:
        if not hasattr(self._of_thread, "context"):
            self._of_thread.context = self.density.new_context()
        context: Packed = self._of_thread.context
        return context

    @staticmethod
    def _steps(near: Slice) -> Floats:
        return np.asarray(DIFFERENCE / np.linalg.norm(near.root, axis=1))

    def at(self, hyperparameters: Floats, near: Slice) -> Slice:
        """The slice at some values, by Newton's method from a slice nearby."""
        position, root, steps = near.mode.copy(), near.root, self._steps(near)
        position[self.held] = hyperparameters
        for _ in range(MOST_HESSIANS):
            position, value, has_converged = self._climbed(position, root)
            hessian = negative_hessian(self.density, self._context, position, self.grouping, steps)
            if not np.isfinite(value + hessian.sum()):
                break
            try:
                root = np.asarray(np.linalg.cholesky(hessian))
            except np.linalg.LinAlgError:
                continue
            if has_converged:
                return Slice(position, root, value)
        return self._searched(position)

    def _climbed(self, position: Floats, root: Floats) -> tuple[Floats, float, bool]:
        """Some steps of Newton's method with one Hessian: their end, its density, and if it is a mode."""
        (value,), (gradient,) = self.density.evaluate(position, context=self._context)
        for _ in range(STEPS_PER_HESSIAN):
            slope, move = gradient[self.free], np.zeros(len(position))
            move[self.free] = scipy.linalg.cho_solve((root, True), slope, check_finite=False)
            if slope @ move[self.free] / 2 < LEAST_RISE:
                return position, float(value), True
            for length in 0.4 ** np.arange(8):
                trial = position + length * move
                (risen,), (new_gradient,) = self.density.evaluate(trial, context=self._context)
                if risen > value:
                    break
            else:
                break
            position, value, gradient = trial, risen, new_gradient
        return position, float(value), False

    def _searched(self, start: Floats) -> Slice:
        """A slice by the slow way, which needs neither a near start nor a concave density."""
        mode = maximise(self.density, start, self._context, held=self.held)
        is_child = np.isin(np.arange(len(start)), self.density.hierarchy.children)
        covariance = local_covariance(self.density, mode.position, self.widths, self.held, is_child)
        precision = np.linalg.inv(covariance[np.ix_(self.free, self.free)])
        return Slice(mode.position, np.asarray(np.linalg.cholesky(precision)), mode.value)


class Peak(NamedTuple):
    slice: Slice
    factor: Floats
    """(hyperparameters, hyperparameters): F, where F F' is the covariance of the marginal."""
    has_converged: bool


def marginal_peak(slices: Slices, jobs: int) -> Peak:
    """The mode of the marginal density, by Newton's method.

    A heavy-tailed likelihood makes the approximation rough. So the differences span a standard deviation,
    and the search ends only when neither Newton's step nor any of their points is higher. The marginal
    is taken to be no wider than the priors.
    """
    widths = np.minimum(slices.widths[slices.held], 1.5)
    best, factor = slices.at(slices.first.mode[slices.held], slices.first), np.diag(widths / 3)
    for _ in range(MOST_ITERATIONS):
        slope, curvature, highest = _differences(slices, best, factor, jobs)
        # In units of the priors' widths, `spread` is a factor of the covariance.
        to_steps = np.linalg.inv(factor) * widths
        precisions, axes = np.linalg.eigh(to_steps.T @ curvature @ to_steps)
        spread = axes / np.sqrt(np.maximum(np.abs(precisions), 1.0))
        move = spread @ spread.T @ to_steps.T @ slope
        move = widths * move / max(1.0, np.abs(move).max() / LONGEST_MOVE)
        factor = widths[:, None] * spread
        values = best.mode[slices.held]
        trials = [slices.at(values + each, best) for each in (move, 0.4 * move, highest)]
        before = best.log_marginal
        best = max(best, *trials, key=lambda trial: trial.log_marginal)
        if best.log_marginal - before < LEAST_MARGINAL_RISE:
            return Peak(best, factor, has_converged=True)
    return Peak(best, factor, has_converged=False)


def _differences(
    slices: Slices, centre: Slice, factor: Floats, jobs: int
) -> tuple[Floats, Floats, Floats]:
    """The log marginal's gradient and negative Hessian, with the columns of `factor` as unit steps.

    The third result is the move to the highest of the points that were tried.
    """
    size, values = len(factor), centre.mode[slices.held]
    pairs = list(combinations(range(size), 2))
    moves = [*factor.T, *-factor.T, *(factor[:, i] + factor[:, j] for i, j in pairs)]
    found = map_in_order(lambda move: slices.at(values + move, centre).log_marginal, moves, jobs)
    rises = np.clip(np.array(list(found)) - centre.log_marginal, -500, 500)
    ahead, behind, across = np.split(rises, [size, 2 * size])
    curvature = np.diag(-ahead - behind)
    for (i, j), rise in zip(pairs, across, strict=True):
        curvature[i, j] = curvature[j, i] = ahead[i] + ahead[j] - rise
    return (ahead - behind) / 2, curvature, moves[int(rises.argmax())]
