"""What a recent value will come to, given what has been reported of it and what the model expects.

A negative binomial count is Poisson about a gamma level. So if y is the share p of it,

    level ~ gamma(size + y, size / mean + p)        the rest ~ poisson(level (1 - p))

Where p is over 1, each of the y stays with the chance 1 / p. A continuous value is y / p. The share
itself is first weighed by how likely it makes y. Under `robust_negbin`, it is first drawn whether y is an
outlier.
"""

from typing import Any

import numpy as np

from epi_cli.arrays import Floats
from epi_cli.model.distribution import Distribution
from epi_cli.model.families.robust_negbin import ROBUST_NEGBIN, sizes_given
from epi_cli.model.late_reports import reported_part
from epi_cli.spec.evaluate import evaluate
from epi_cli.spec.tree import Name, Number

CELLS = 25
"""The share's own error is weighed in this many equally likely ranges."""


def draw_eventual(
    distribution: Distribution,
    arguments: list[Floats],
    reported: float,
    shares: Floats,
    row_errors: Floats,
    most: float,
    rng: np.random.Generator,
) -> Floats:
    """One row's eventual value for each path, which has its `arguments` and its share but for the error.

    Path k takes after draw k of `row_errors`, which keeps the rows' errors together. No share is over
    `most`.
    """
    if distribution.family is ROBUST_NEGBIN:
        arguments = [arguments[0], sizes_given(reported, shares * arguments[0], arguments[1], rng)]
    ordered, count = np.sort(row_errors), len(shares)
    ranks = (np.argsort(np.argsort(row_errors)) + 0.5)[np.arange(count) % len(ordered)] / len(
        ordered
    )
    middles = ordered[((np.arange(CELLS) + 0.5) * len(ordered) / CELLS).astype(int)]
    candidates = np.minimum(shares[:, None] * middles, most)
    log_weights = _log_likelihood(
        distribution, [values[:, None] for values in arguments], reported, candidates
    )
    places = _inverse(log_weights, ranks) * len(ordered)
    share = np.minimum(shares * ordered[np.minimum(places.astype(int), len(ordered) - 1)], most)
    if not distribution.family.is_discrete:
        return np.asarray(reported / share)
    level = arguments[0]
    if len(arguments) > 1:
        level = rng.gamma(arguments[1] + reported, level / (arguments[1] + level * share))
    staying = rng.binomial(round(reported), np.minimum(1 / share, 1))
    return np.asarray(staying + rng.poisson(level * np.maximum(1 - share, 0)), np.float64)


def _log_likelihood(
    distribution: Distribution, arguments: list[Floats], reported: float, shares: Floats
) -> Any:
    """The log likelihood of each share (paths, candidates), but for a constant by path."""
    if not distribution.family.is_discrete:
        names = [f"argument{index}" for index in range(len(arguments))]
        plain = Distribution(distribution.family, tuple(map(Name, names)))
        part = reported_part(plain, Name("share"), Number(0.0))
        known = dict(zip(names, arguments, strict=True)) | {"share": shares}
        return part.family.in_scipy(*(evaluate(tree, known) for tree in part.arguments)).logpdf(
            reported
        )
    mean, *size = arguments
    rest = (reported + size[0]) * np.log1p(shares * mean / size[0]) if size else shares * mean
    return reported * np.log(shares) - rest


def _inverse(log_weights: Floats, levels: Floats) -> Floats:
    """For each path, the point of (0, 1) below which lies that level of its cells' weights."""
    weights = np.exp(log_weights - log_weights.max(axis=1, keepdims=True))
    totals, paths = np.cumsum(weights, axis=1), np.arange(len(levels))
    wanted = levels * totals[:, -1]
    cells = np.sum(totals < wanted[:, None], axis=1)
    return np.asarray((cells + 1 - (totals[paths, cells] - wanted) / weights[paths, cells]) / CELLS)
