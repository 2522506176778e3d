"""The Laplace approximation: proposals from the curvature at a mode, with their importance ratios.

Without hyperparameters, the proposal is a multivariate t about the mode. With them the approximation is
nested, as in INLA (Rue, Martino and Chopin 2009). Values h of the hyperparameters are spread over their
marginal density (see `marginal.py`), and each gets an equal share of the proposals, from its own slice.
"""

from typing import NamedTuple

import numpy as np
import scipy  # It loads `linalg` on first use.

from epi_cli.arrays import Floats, Integers, Mask
from epi_cli.density.density import VALUE, Density
from epi_cli.execution import Execution
from epi_cli.optimisers.marginal import Slice, Slices, marginal_peak
from epi_cli.parallel import map_in_order
from epi_cli.rng.streams import Purpose, generator

SLICES = 64, 128, 256
"""The number of slices for one hyperparameter, for two, and for more."""
_TEMPERING = 0.8
"""Values of h are drawn from the marginal to this power, which has longer tails."""
_FREEDOM = 4
"""The t has this many degrees of freedom, and one more for every two dimensions."""


class Proposals(NamedTuple):
    positions: Floats
    """(proposals, dimension)."""
    log_densities: Floats
    log_ratios: Floats
    """The log of the posterior's density over the proposal's, up to a constant."""
    slices: Integers
    """The number of each proposal's slice."""
    slice_log_ratios: Floats
    """`log_ratios` with each slice taken to be exact, so that only the hyperparameters are weighed."""


def _profile(slices: Slices, top: Slice, axis: int) -> tuple[Floats, Floats]:
    """A fine grid along one hyperparameter through the marginal's peak, and the log marginal on it.

    It is measured closely about the peak, and coarsely over the whole prior, where there may be another.
    """
    peak = top.mode[slices.held]
    typical, width = slices.first.mode[slices.held][axis], slices.widths[slices.held][axis]

    def fall_at(value: float) -> float:
        found = slices.at(np.where(np.arange(len(peak)) == axis, value, peak), top)
        return float(np.clip(top.log_marginal - found.log_marginal, -500, 500))

    step = min(width, 1.0) / 2
    sd = step / np.sqrt(max(fall_at(peak[axis] - step) + fall_at(peak[axis] + step), 0.25))
    near = peak[axis] + sd * np.array([-5, -3, -2, -1, 0, 1, 2, 3, 5])
    points = np.union1d(near, typical + min(width, 2.0) * np.arange(-6, 5))
    grid = np.unique(np.linspace(points[:-1], points[1:], 50))
    return grid, np.interp(grid, points, [-fall_at(value) for value in points])


def _spread_over_marginal(
    slices: Slices, top: Slice, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Values (slices, hyperparameters), and the log density from which each was drawn.

    That is the product of the hyperparameters' profiles. The values come from a scrambled Sobol
    sequence, and so are evenly spread.
    """
    from scipy import stats

    size = int(slices.held.sum())
    values = stats.qmc.Sobol(size, rng=rng).random(SLICES[min(size, len(SLICES)) - 1])
    log_chances = np.zeros(len(values))
    for axis in range(size):
        grid, logs = _profile(slices, top, axis)
        logs = _TEMPERING * (logs - logs.max())
        masses = np.append(0, np.cumsum(np.exp(logs[1:] / 2 + logs[:-1] / 2) * np.diff(grid)))
        values[:, axis] = np.interp(values[:, axis] * masses[-1], masses, grid)
        log_chances += np.interp(values[:, axis], grid, logs)
    return values, log_chances


def propose(
    density: Density, mode: Floats, held: Mask, widths: Floats, count: int, execution: Execution
) -> Proposals:
    """About `count` proposals. `held` marks the hyperparameters, and `widths` are the priors'."""
    slices, size = Slices(density, mode, held, widths), int(np.sum(~held))
    freedom = _FREEDOM + size / 2
    top, values, log_chances = slices.first, np.zeros((1, 0)), np.zeros(1)
    if held.any():
        top = marginal_peak(slices, execution.jobs).slice
        values, log_chances = _spread_over_marginal(
            slices, top, generator(execution.seed, Purpose.CHAINS)
        )
    per_slice = -(-count // len(values))

    def from_slice(index: int) -> Proposals:
        slice_ = slices.at(values[index], top) if held.any() else top
        rng = generator(execution.seed, Purpose.CHAINS, 1 + index)
        noise = rng.standard_normal((per_slice, size))
        noise /= np.sqrt(rng.chisquare(freedom, (per_slice, 1)) / freedom)
        positions = np.tile(slice_.mode, (per_slice, 1))
        positions[:, ~held] += scipy.linalg.solve_triangular(
            slice_.root, noise.T, trans="T", lower=True
        ).T
        log_t = -(freedom + size) / 2 * np.log1p((noise**2).sum(axis=1) / freedom)
        log_densities = density.evaluate(positions, VALUE)[0]
        return Proposals(
            positions=positions,
            log_densities=log_densities,
            log_ratios=log_densities - log_t + slice_.log_width - log_chances[index],
            slices=np.full(per_slice, index),
            slice_log_ratios=np.full(per_slice, slice_.log_marginal - log_chances[index]),
        )

    found = map_in_order(from_slice, range(len(values)), execution.jobs)
    return Proposals(*map(np.concatenate, zip(*found, strict=True)))
