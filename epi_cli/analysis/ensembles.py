"""Combining forecasts by averaging their quantiles, level by level."""

import numpy as np

from epi_cli.arrays import Floats


def weights_from_scores(scores: Floats) -> Floats:
    """Each member's weight, from their scores (members, forecasts) on the same past forecasts.

    It goes as 1 / (mean score)^2, as inverse-variance weights do. With no past, all are equal.
    """
    scores = scores[:, np.isfinite(scores).all(axis=0)]
    if not scores.size:
        return np.full(len(scores), 1 / len(scores))
    precisions = np.maximum(scores.mean(axis=1), 1e-9) ** -2.0
    return np.asarray(precisions / precisions.sum())


def averaged(quantiles: Floats, weights: Floats) -> Floats:
    """From `quantiles` (members, rows, levels) and `weights` (members, rows) to (rows, levels)."""
    return np.asarray(np.einsum("mrl,mr->rl", quantiles, weights))
