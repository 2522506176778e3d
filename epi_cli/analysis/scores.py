"""Scoring forecasts (Bracher, Ray, Gneiting and Reich 2021)."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from epi_cli.arrays import Floats
from epi_cli.lazy import pd

HUB_LEVELS = np.array([10, 25, *range(50, 951, 50), 975, 990]) / 1000
BASELINE_PATHS = 10_000
WIS_PARTS = ("dispersion", "overprediction", "underprediction")
MEAN_SCORES = [
    "wis",
    "baseline_wis",
    "coverage_50",
    "coverage_90",
    "log_wis",
    "baseline_log_wis",
    "coverage_95",
    "bias",
    *WIS_PARTS,
]
"""The scores that are averaged over forecasts. An old run may have only the first four."""


def weighted_interval_score(
    observed: ArrayLike, quantiles: Floats, levels: Floats = HUB_LEVELS
) -> Floats:
    """The WIS of quantiles along the last axis. Lower is better, and it is in the data's units."""
    excess = quantiles - np.asarray(observed)[..., None]
    return np.asarray(np.mean(2 * ((excess >= 0) - levels) * excess, axis=-1))


def wis_parts(
    observed: Floats, quantiles: Floats, levels: Floats = HUB_LEVELS
) -> dict[str, Floats]:
    """The WIS as the sum of the intervals' widths and of the penalties for lying above or below a value.

    A lower quantile is penalised for being too high, an upper one for being too low, and the median half
    for each. For levels in pairs about the median, the rest does not depend on the value.
    """
    excess = quantiles - observed[..., None]
    is_lower = np.where(np.isclose(levels, 0.5), 0.5, levels < 0.5)
    over = np.mean(2 * is_lower * np.maximum(excess, 0), axis=-1)
    under = np.mean(2 * (1 - is_lower) * np.maximum(-excess, 0), axis=-1)
    dispersion = weighted_interval_score(observed, quantiles, levels) - over - under
    return dict(zip(WIS_PARTS, (dispersion, over, under), strict=True))


def crps(observed: float, samples: Floats) -> float:
    """The continuous ranked probability score of samples, which is E|X - y| - E|X - X'| / 2."""
    ordered, count = np.sort(samples), len(samples)
    half_spread = ordered @ (2 * np.arange(count) + 1 - count) / count**2
    return float(np.abs(ordered - observed).mean() - half_spread)


def log_score(observed: Floats, quantiles: Floats, levels: Floats = HUB_LEVELS) -> Floats:
    """The WIS of log(1 + value), which weighs small and large series alike (Bosse and others 2023).

    It is NaN for a negative value. A negative quantile counts as 0.
    """
    logs = np.log1p(np.where(observed >= 0, observed, np.nan))
    return weighted_interval_score(logs, np.log1p(np.maximum(quantiles, 0)), levels)


def is_covered(
    observed: Floats, quantiles: Floats, percent: int, levels: Floats = HUB_LEVELS
) -> Floats:
    """1 where the central interval holds the value, and else 0. NaN if the levels lack its ends."""
    ends = [np.flatnonzero(np.isclose(levels, 0.5 + side * percent / 200)) for side in (-1, 1)]
    if not all(map(len, ends)):
        return np.full(np.shape(observed), np.nan)
    low, high = (quantiles[..., end[0]] for end in ends)
    return np.asarray((low <= observed) & (observed <= high), dtype=np.float64)


def bias(observed: Floats, quantiles: Floats, levels: Floats = HUB_LEVELS) -> Floats:
    """From -1, for a value above every quantile, to 1 for one below them all.

    It is 1 - 2 * level, for the level of the nearest quantile on the far side of the value from the
    median (Funk and others 2019). A value that equals the median has 0.
    """
    value = np.asarray(observed)[..., None]
    below = np.where(quantiles <= value, levels, 0.0).max(axis=-1)
    above = np.where(quantiles >= value, levels, 1.0).min(axis=-1)
    return np.asarray(np.where(below < 0.5, 1 - 2 * below, np.minimum(1 - 2 * above, 0.0)))


def scores_of(
    observed: Floats, quantiles: Floats, levels: Floats = HUB_LEVELS
) -> dict[str, Floats]:
    """Every score of some forecasts (forecasts, levels) that needs no baseline."""
    return {
        "wis": weighted_interval_score(observed, quantiles, levels),
        "log_wis": log_score(observed, quantiles, levels),
        **{f"coverage_{p}": is_covered(observed, quantiles, p, levels) for p in (50, 90, 95)},
        "bias": bias(observed, quantiles, levels),
        **wis_parts(observed, quantiles, levels),
    }


def baseline_quantiles(
    history: Floats, steps: int, rng: np.random.Generator, levels: Floats = HUB_LEVELS
) -> Floats:
    """The baseline of the US CDC's hubs: the last value, plus a random walk of past one-step changes.

    The changes count with both signs. The first step is cut at 0. After each later one the paths are
    moved so that their median is the last value, and only their quantiles are cut. `history` is evenly
    spaced, with NaN for gaps. The result is by step ahead and level.
    """
    last = int(np.flatnonzero(~np.isnan(history))[-1])
    changes = np.diff(history)
    changes = changes[~np.isnan(changes)] if np.isfinite(changes).any() else np.zeros(1)
    spread = np.quantile(np.append(changes, -changes), np.linspace(0, 1, BASELINE_PATHS))
    paths = np.maximum(history[last] + spread, 0)
    quantiles = [np.quantile(paths, levels)]
    for _ in range(len(history) - 2 - last + steps):
        paths = paths + rng.permutation(spread)
        paths += history[last] - np.median(paths)
        quantiles.append(np.quantile(paths, levels))
    return np.asarray(np.maximum(quantiles[-steps:], 0))


def pooled_scores(scores: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    """Mean scores with the strata taken together, each in proportion to its number of forecasts."""
    means = [name for name in MEAN_SCORES if name in scores]
    sums = scores[means].mul(scores["forecasts"], axis=0).join(scores[[*by, "forecasts"]])
    pooled = sums.groupby(by, sort=False).sum(min_count=1)
    pooled[means] = pooled[means].div(pooled["forecasts"], axis=0)
    return with_ratios(pooled).reset_index()


def with_ratios(means: pd.DataFrame) -> pd.DataFrame:
    """Mean scores with their ratios to the baseline's, each just after that."""
    means = means.copy()
    for score in ("wis", "log_wis"):
        if score in means:
            after = list(means.columns).index(f"baseline_{score}") + 1
            means.insert(after, f"relative_{score}", means[score] / means[f"baseline_{score}"])
    return means
