"""Pareto-smoothed importance sampling (Vehtari, Simpson, Gelman, Yao and Gabry 2024)."""

import warnings
from typing import NamedTuple

import numpy as np

from epi_cli.arrays import Floats, Integers


class Weights(NamedTuple):
    shares: Floats
    """They add up to 1."""
    pareto_k: float
    """The shape of the ratios' upper tail. Above 0.7, no practical number of draws is enough."""

    @property
    def effective_draws(self) -> float:
        return float(1 / np.sum(self.shares**2))


def normalised(log_weights: Floats) -> Floats:
    weights = np.exp(log_weights - log_weights.max())
    return np.asarray(weights / weights.sum())


def smoothed_weights(log_ratios: Floats) -> Weights:
    """Weights from the log ratios of a density to its proposal's, which may be -inf."""
    from arviz_stats.base import array_stats

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        # ArviZ takes a log likelihood, whose negative is the log ratio of leaving one value out.
        logs, pareto_k = array_stats.psislw(-np.maximum(log_ratios - log_ratios.max(), -700))
    return Weights(normalised(logs), float(pareto_k))


def resample(shares: Floats, count: int, rng: np.random.Generator) -> Integers:
    """`count` indices in proportion to `shares`, by systematic resampling, in random order."""
    cumulative = np.cumsum(shares)
    levels = (np.arange(count) + rng.random()) / count * cumulative[-1]
    return rng.permutation(np.searchsorted(cumulative, levels, "right"))
