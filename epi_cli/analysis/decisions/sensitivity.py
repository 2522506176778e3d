"""Which parameters drive an outcome: Sobol indices, and partial rank correlations.

A first-order index is the share of an outcome's variance that one parameter explains alone, and a
total-order index adds all its interactions (Saltelli and others 2010). They come from several
independently scrambled Sobol sequences, whose spread gives their error (Owen 1997).

With chance in the model, every path has a random stream of its own. The variance between two paths with
the same parameters is then the share that none explains, and is taken out of each total-order index.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from epi_cli.arrays import Floats, Mask
from epi_cli.model.distribution import Distribution

SCRAMBLES = 16
FIRST_POINTS = 64
"""From each sequence. Every further round doubles them."""
HALF_WIDTH = 0.015
"""The widest 90% interval, to either side, at which the rounds stop."""
MAX_PATHS = 2_000_000
MAX_VALUES = 30_000_000

Outcomes = Callable[[Floats], Floats]
"""From parameters (paths, parameters) to outcomes (paths, outcomes). Each call has new random streams."""


class Estimates(NamedTuple):
    """Values with their 90% intervals of Monte Carlo error."""

    values: Floats
    low: Floats
    high: Floats


class SobolIndices(NamedTuple):
    first_order: Estimates
    total_order: Estimates
    """Both are (outcomes, parameters)."""
    chance: Floats
    """(outcomes,): the share of the variance that no parameter explains."""
    parameters: Floats
    outcomes: Floats
    """The paths whose parameters are independent draws from the priors."""
    paths: int
    half_width: float


def sobol_indices(
    outcomes_of: Outcomes,
    priors: Sequence[Distribution],
    is_stochastic: bool,
    rng: np.random.Generator,
) -> SobolIndices:
    """The indices over independent priors, from as many paths as their precision takes."""
    from scipy.stats import qmc

    count = len(priors)
    sequences = [qmc.Sobol(2 * count, rng=rng) for _ in range(SCRAMBLES)]
    points = FIRST_POINTS
    drawn: list[Floats] = []
    found: list[Floats] = []
    while True:
        # A sequence may give exactly 0, whose quantile can be infinite.
        levels = np.stack([sequence.random(points) for sequence in sequences]) + 2.0**-31
        columns = [
            prior.quantile(levels[..., at], {}) for at, prior in enumerate([*priors, *priors])
        ]
        one, other = np.split(np.stack(columns, axis=-1), 2, axis=-1)
        designs = _designs(one, other, is_stochastic)
        drawn.append(designs[:2].reshape(-1, count))
        found.append(outcomes_of(designs.reshape(-1, count)).reshape(*designs.shape[:3], -1))
        values = np.concatenate(found, axis=2)
        first_order, total_order, chance = _estimates(values, count)
        width = max(
            np.nanmax(each.high - each.values, initial=0) for each in (first_order, total_order)
        )
        paths, points = values[..., 0].size, values.shape[2]
        if width <= HALF_WIDTH or 2 * paths > MAX_PATHS or 2 * values.size > MAX_VALUES:
            outcomes = np.concatenate([part[:2].reshape(-1, part.shape[3]) for part in found])
            return SobolIndices(
                first_order, total_order, chance, np.concatenate(drawn), outcomes, paths, width
            )


def _designs(one: Floats, other: Floats, is_stochastic: bool) -> Floats:
    """Two samples; the first with each parameter in turn from the other; and with chance, once more."""
    swaps = np.eye(one.shape[-1] + is_stochastic, one.shape[-1], dtype=bool)
    return np.stack([one, other, *(np.where(swap, other, one) for swap in swaps)])


def _estimates(values: Floats, count: int) -> tuple[Estimates, Estimates, Floats]:
    """The indices and the share of chance, from `values` (designs, scrambles, points, outcomes)."""
    from scipy import stats

    pooled, chance = _indices(values.reshape(len(values), -1, values.shape[3]), count)
    each = [_indices(values[:, scramble], count)[0] for scramble in range(SCRAMBLES)]
    errors = stats.t.ppf(0.95, SCRAMBLES - 1) * np.std(each, axis=0, ddof=1) / np.sqrt(SCRAMBLES)
    first_order, total_order = (
        Estimates(index, index - error, index + error)
        for index, error in zip(pooled, errors, strict=True)
    )
    return first_order, total_order, chance


def _indices(values: Floats, count: int) -> tuple[Floats, Floats]:
    """From (designs, points, outcomes): both indices (2, outcomes, parameters), and the share of chance.

    An outcome that never varies, or is missing in some path, has none.
    """
    from scipy import stats

    # SciPy fails on one parameter and one outcome, so it gets the first outcome once more.
    by_outcome = values.transpose(0, 2, 1)[:, [0, *range(values.shape[2])]]
    with np.errstate(all="ignore"):
        found = stats.sobol_indices(
            func={"f_A": by_outcome[0], "f_B": by_outcome[1], "f_AB": by_outcome[2:]},
            n=values.shape[1],
        )
    indices = np.reshape([found.first_order, found.total_order], (2, by_outcome.shape[1], -1))[
        :, 1:
    ]
    indices[:, ~_varies(values.reshape(-1, values.shape[2]))] = np.nan
    chance = indices[1, :, count:].sum(axis=1)
    indices[1] -= chance[:, None]
    return indices[..., :count], chance


def _varies(values: Floats) -> Mask:
    """Whether each column is known in every row, and differs by more than rounding."""
    with np.errstate(all="ignore"):
        return np.asarray(np.ptp(values, axis=0) > 1e-9 * np.abs(values).max(axis=0))


def partial_rank_correlations(parameters: Floats, outcomes: Floats, effective: float) -> Estimates:
    """(outcomes, parameters): each pair's correlation of ranks, given those of the other parameters.

    With P the inverse of the ranks' correlation matrix, that is -P[i, j] / sqrt(P[i, i] P[j, j]). The
    intervals are Fisher's, for paths that are worth `effective` independent ones.
    """
    from scipy import stats

    correlations = np.full((outcomes.shape[1], parameters.shape[1]), np.nan)
    is_free = _varies(parameters)
    ranks = stats.rankdata(parameters[:, is_free], axis=0)
    for index in np.flatnonzero(_varies(outcomes)) if is_free.any() else ():
        matrix = np.corrcoef(ranks, stats.rankdata(outcomes[:, index]), rowvar=False)
        # The ridge allows for an outcome that follows one parameter exactly.
        inverse = np.linalg.inv(matrix + 1e-10 * np.eye(len(matrix)))
        correlations[index, is_free] = -inverse[-1, :-1] / np.sqrt(
            inverse[-1, -1] * np.diag(inverse)[:-1]
        )
    error = stats.norm.ppf(0.95) / np.sqrt(max(effective - is_free.sum() - 2, 1))
    scores = np.arctanh(np.clip(correlations, -1 + 1e-12, 1 - 1e-12))
    return Estimates(correlations, np.tanh(scores - error), np.tanh(scores + error))
