"""The Laplace approximation: proposals from the curvature at a mode, with their importance ratios.

Without hyperparameters, the proposal is a multivariate t about the mode. With them the joint density has
no useful mode, so the approximation is nested, as in INLA (Rue, Martino and Chopin 2009). Each value h of
the hyperparameters has a *slice*: the mode x of the other coordinates and their covariance C there. The
marginal density of h is then about p(x, h) sqrt(det C). Values of h are spread over that, and each gets
an equal share of the proposals, from its own slice.
"""

from typing import NamedTuple

import numpy as np

from epi_cli.arrays import Floats, Mask
from epi_cli.density.density import VALUE, Density
from epi_cli.execution import Execution
from epi_cli.optimisers.bfgs import maximise
from epi_cli.optimisers.modes import local_covariance
from epi_cli.parallel import map_in_order
from epi_cli.rng.streams import Purpose, generator

SLICES = 64
_FREEDOM = 4
"""The degrees of freedom of the hyperparameters' t. The other t has one more for each dimension."""


class Proposals(NamedTuple):
    positions: Floats
    """(proposals, dimension)."""
    log_densities: Floats
    log_ratios: Floats
    """Of the density to the proposal's, up to a constant."""
    slice_log_ratios: Floats
    """The same with each slice taken to be exact, so that only the hyperparameters are weighed."""


class _Slice(NamedTuple):
    mode: Floats
    """(dimension,), with the hyperparameters at their given values."""
    factor: Floats
    """The Cholesky factor of C."""
    log_determinant: float
    """Of that factor."""
    log_marginal: float


class _Slices:
    """Finds the slice at any value of the hyperparameters, searching from `start`."""

    def __init__(self, density: Density, start: Floats, held: Mask, widths: Floats) -> None:
        self.density, self.start, self.held, self.widths = density, start, held, widths

    def at(self, hyperparameters: Floats) -> _Slice:
        start, free = self.start.copy(), ~self.held
        start[self.held] = hyperparameters
        mode = maximise(self.density, start, self.density.new_context(), held=self.held)
        covariance = local_covariance(self.density, mode.position, self.widths, self.held)
        factor = np.asarray(np.linalg.cholesky(covariance[np.ix_(free, free)]))
        log_determinant = float(np.log(factor.diagonal()).sum())
        return _Slice(mode.position, factor, log_determinant, mode.value + log_determinant)


def _spread_over_marginal(slices: _Slices, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Values (SLICES, hyperparameters), and the log density from which each was drawn.

    Each hyperparameter has a t about the marginal's peak, with a scale on either side from how far the
    marginal has fallen there. The values are a scrambled Sobol sequence, and so evenly spread.
    """
    from scipy import optimize, stats

    first, widths = slices.start[slices.held], np.minimum(slices.widths[slices.held], 1.0)
    steps = np.diag(widths)
    peak = optimize.minimize(
        lambda values: -slices.at(values).log_marginal,
        first,
        method="Nelder-Mead",
        options={"initial_simplex": np.vstack([first, first + steps]), "xatol": 0.1, "fatol": 0.05},
    )
    slices.start = slices.at(peak.x).mode
    falls = [
        [-peak.fun - slices.at(peak.x + s * step).log_marginal for step in steps] for s in (-1, 1)
    ]
    below, above = widths / np.sqrt(2 * np.clip(falls, 0.1, 1e4))
    levels = stats.qmc.Sobol(len(first), rng=rng).random(SLICES)
    share = below / (below + above)
    is_below = levels < share
    halves = np.where(is_below, levels / share, 1 + (levels - share) / (1 - share))
    t = stats.t.ppf(halves / 2, _FREEDOM)
    return peak.x + t * np.where(is_below, below, above), stats.t.logpdf(t, _FREEDOM).sum(axis=1)


def propose(
    density: Density, mode: Floats, held: Mask, widths: Floats, count: int, execution: Execution
) -> Proposals:
    """About `count` proposals. `held` marks the hyperparameters, and `widths` are the priors'."""
    slices, size = _Slices(density, mode, held, widths), int(np.sum(~held))
    freedom = _FREEDOM + size
    values, log_chances = np.zeros((1, 0)), np.zeros(1)
    if held.any():
        values, log_chances = _spread_over_marginal(
            slices, generator(execution.seed, Purpose.CHAINS)
        )
    each = -(-count // len(values))

    def from_slice(index: int) -> Proposals:
        own, rng = slices.at(values[index]), generator(execution.seed, Purpose.CHAINS, 1 + index)
        noise = rng.standard_normal((each, size))
        noise /= np.sqrt(rng.chisquare(freedom, (each, 1)) / freedom)
        positions = np.tile(own.mode, (each, 1))
        positions[:, ~held] += noise @ own.factor.T
        log_t = -(freedom + size) / 2 * np.log1p((noise**2).sum(axis=1) / freedom)
        log_densities = density.evaluate(positions, VALUE)[0]
        return Proposals(
            positions=positions,
            log_densities=log_densities,
            log_ratios=log_densities - log_t + own.log_determinant - log_chances[index],
            slice_log_ratios=np.full(each, own.log_marginal - log_chances[index]),
        )

    found = map_in_order(from_slice, range(len(values)), execution.jobs)
    return Proposals(*map(np.concatenate, zip(*found, strict=True)))
