"""From paths to the shares of a whole, and to counts with those shares."""

from collections.abc import Mapping, Sequence

import numpy as np

from epi_cli.arrays import Floats
from epi_cli.model.distribution import Distribution
from epi_cli.spec.evaluate import evaluate


def observe_whole(
    members: Sequence[Distribution],
    variables: Mapping[str, Floats],
    shape: tuple[int, int],
    rng: np.random.Generator | None,
    counts: Floats | None,
) -> Floats:
    """Each member's share (paths, rows, members); or its count, given the `counts` (rows, members).

    Without `rng` they are the expected ones. With it, a dirichlet_multinomial's shares vary from row to
    row about those. Where the weights give no shares, or a count is missing, the result is NaN.
    """
    weights = np.stack(
        [np.broadcast_to(evaluate(each.arguments[0], variables), shape) for each in members], -1
    )
    if counts is not None:
        weights = np.where(np.isnan(counts), 0.0, weights)
    shares = _normalised(weights)
    if rng is not None and len(members[0].arguments) > 1:
        sizes = np.broadcast_to(evaluate(members[0].arguments[1], variables), shape)
        shares = _dirichlet(sizes[..., None] * shares, rng)
    if counts is None:
        return shares
    totals = np.broadcast_to(np.nansum(counts, axis=1), shape)
    found = totals[..., None] * shares
    if rng is not None:
        is_valid = ~np.isnan(shares).any(axis=-1)
        found[is_valid] = rng.multinomial(totals[is_valid].astype(np.int64), shares[is_valid])
    return np.where(np.isnan(counts), np.nan, found)


def _normalised(weights: Floats) -> Floats:
    with np.errstate(all="ignore"):
        weights = np.where(weights >= 0, weights, np.nan)
        return np.asarray(weights / weights.sum(axis=-1, keepdims=True))


def _dirichlet(concentrations: Floats, rng: np.random.Generator) -> Floats:
    """Along the last axis. Gamma(a) is Gamma(a + 1) U^(1 / a), whose log cannot underflow."""
    concentrations = np.where(concentrations >= 0, concentrations, np.nan)
    with np.errstate(all="ignore"):
        logs = (
            np.log(rng.gamma(concentrations + 1))
            - rng.exponential(size=concentrations.shape) / concentrations
        )
        return _normalised(np.exp(logs - logs.max(axis=-1, keepdims=True)))
