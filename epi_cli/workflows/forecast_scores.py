"""Comparing forecasts with the rows that their fits did not see."""

import numpy as np
import pandas as pd

from epi_cli.analysis.scores import (
    HUB_LEVELS,
    baseline_quantiles,
    is_covered,
    weighted_interval_score,
)
from epi_cli.data.dataset import Dataset
from epi_cli.solvers.streams import Purpose, generator
from epi_cli.spec.timeline import snap
from epi_cli.workflows.forecast import Forecast


def score_forecast(
    forecast: Forecast, origin: float, dataset: Dataset, series: list[str], seed: int
) -> pd.DataFrame:
    """A row for each value after `origin`, which is the day on which the forecast counts as made."""
    timeline, times = forecast.timeline, forecast.times
    spacing = times[0] - forecast.origin
    past = snap(forecast.origin - spacing * np.arange(forecast.origin // spacing, -1, -1))
    tables = []
    for name in series:
        observed = pd.Series(dataset.series[name], dataset.times)
        if dataset.interval == "previous":  # A row that covers more days is not what was forecast.
            observed = observed[np.isclose(dataset.times - dataset.interval_starts(), spacing)]
        history, later = (np.asarray(observed.reindex(days), np.float64) for days in (past, times))
        if np.isnan(history).all():
            continue
        quantiles = np.nanquantile(forecast.values[name], HUB_LEVELS, axis=0).T
        baseline = baseline_quantiles(history, len(times), generator(seed, Purpose.BASELINE))
        table = pd.DataFrame(
            {
                "series": name,
                "origin": origin + timeline.origin,
                "horizon": snap(times - origin),
                "time": times + timeline.origin,
                "date": timeline.dates(times),
                "observed": later,
                **{
                    label: quantiles[:, level == HUB_LEVELS][:, 0]
                    for label, level in (("q05", 0.05), ("median", 0.5), ("q95", 0.95))
                },
                "wis": weighted_interval_score(later, quantiles),
                "baseline_wis": weighted_interval_score(later, baseline),
                **{
                    f"coverage_{percent}": is_covered(later, quantiles, percent)
                    for percent in (50, 90)
                },
            }
        )
        tables.append(table[~np.isnan(later) & (times > origin)])
    return pd.concat(tables) if tables else pd.DataFrame()


def mean_scores(rows: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    groups = rows.groupby(by, sort=False)
    means = groups[["wis", "baseline_wis", "coverage_50", "coverage_90"]].mean()
    means.insert(0, "forecasts", groups.size())
    means.insert(3, "relative_wis", means["wis"] / means["baseline_wis"])
    return means.reset_index()
