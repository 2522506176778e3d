"""Scoring forecasts (Bracher, Ray, Gneiting and Reich 2021)."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from epi_cli.arrays import Floats

HUB_LEVELS = np.array([10, 25, *range(50, 951, 50), 975, 990]) / 1000
BASELINE_PATHS = 10_000


def weighted_interval_score(
    observed: ArrayLike, quantiles: Floats, levels: Floats = HUB_LEVELS
) -> Floats:
    """For quantiles along the last axis. Lower is better, and it is in the data's units."""
    excess = quantiles - np.asarray(observed)[..., None]
    return np.asarray(np.mean(2 * ((excess >= 0) - levels) * excess, axis=-1))


def is_covered(observed: Floats, quantiles: Floats, percent: int) -> Floats:
    """1 where the central interval of quantiles at the hub's levels holds the value, and else 0."""
    low, high = (
        quantiles[..., np.abs(HUB_LEVELS - 0.5 - s * percent / 200).argmin()] for s in (-1, 1)
    )
    return np.asarray((low <= observed) & (observed <= high), dtype=np.float64)


def baseline_quantiles(history: Floats, steps: int, rng: np.random.Generator) -> Floats:
    """The last value plus a random walk of past one-step changes, symmetrised and cut at 0.

    `history` is evenly spaced, with NaN for gaps. The result is by step ahead and hub level.
    """
    last = int(np.flatnonzero(~np.isnan(history))[-1])
    changes = np.diff(history)
    changes = changes[~np.isnan(changes)] if np.isfinite(changes).any() else np.zeros(1)
    shape = BASELINE_PATHS // 2, len(history) - 1 - last + steps
    walks = np.cumsum(rng.choice(changes, shape) * rng.choice([-1, 1], shape), axis=1)[:, -steps:]
    return np.asarray(
        np.maximum(history[last] + np.quantile([*walks, *-walks], HUB_LEVELS, axis=0).T, 0)
    )


def pooled_scores(scores: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    """Mean scores with the strata taken together, each in proportion to its number of forecasts."""
    means = ["wis", "baseline_wis", "coverage_50", "coverage_90"]
    sums = scores[means].mul(scores["forecasts"], axis=0).join(scores[[*by, "forecasts"]])
    pooled = sums.groupby(by, sort=False).sum()
    pooled[means] = pooled[means].div(pooled["forecasts"], axis=0)
    return pooled.assign(relative_wis=pooled["wis"] / pooled["baseline_wis"]).reset_index()
