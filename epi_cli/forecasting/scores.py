"""Comparing forecasts with the rows that their fits did not see."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from epi_cli.analysis.nowcasting.completeness import learn_completeness, shares_at
from epi_cli.analysis.nowcasting.reporting_gaps import reported_series
from epi_cli.analysis.scores import (
    HUB_LEVELS,
    MEAN_SCORES,
    baseline_quantiles,
    log_score,
    scores_of,
    weighted_interval_score,
    with_ratios,
)
from epi_cli.arrays import Floats
from epi_cli.data.dataset import Dataset, Observations
from epi_cli.data.strata.shares import as_shares, counts_of
from epi_cli.forecasting.forecast import Forecast, chosen_series
from epi_cli.forecasting.tables import hub_quantiles, known_history, known_rows, row_keys
from epi_cli.forecasting.windows import values_or_sums, window_name, windowed_series
from epi_cli.inference.plan import FitPlan
from epi_cli.lazy import pd
from epi_cli.model.structure import Model
from epi_cli.rng.streams import Purpose, generator
from epi_cli.spec.dimensions import Strata
from epi_cli.store.tables import with_labels
from epi_cli.store.writer import RunWriter

MAX_GAP = 0.02
"""A value is not scored against while its share of the eventual one is further than this from 1."""


def settled_values(model: Model, dataset: Dataset) -> dict[str, Observations]:
    """All the data, less the values that are still far from complete."""
    observations = dict(dataset.observations)
    for members in reported_series(model, dataset).values():
        completeness = learn_completeness({name: observations[name] for name in members})
        if completeness:
            for name, shares in completeness.by_stratum.items():
                gaps = np.abs(shares_at(shares, observations[name].ends) - 1)
                observations[name] = observations[name].without(gaps > MAX_GAP)
    return observations


def score_forecast(
    forecast: Forecast, origin: float, plan: FitPlan, settled: dict[str, Observations], seed: int
) -> pd.DataFrame:
    """A row for each value after `origin`, which is the day on which the forecast counts as made.

    Rows of any nowcast come first. Their baseline is the value as it then stood.
    """
    days, windowed, tables = plan.config.spec.predict.window, windowed_series(plan), []
    forecast = _as_sampled(forecast, plan, settled, generator(seed, Purpose.FORECAST_NOISE, 1))
    settled = as_shares(settled, plan.data.wholes)
    for series in chosen_series(plan):
        for name in plan.model.strata.series_names(series):
            for window in [None, days] if series in windowed else [None]:
                scorer = _Scorer(plan, forecast, name, window, settled[name], origin)
                tables += [scorer.of_nowcast(), scorer.of_forecast(seed)]
    tables = [table for table in tables if len(table)]
    return pd.concat(tables) if tables else pd.DataFrame()


def _as_sampled(
    forecast: Forecast, plan: FitPlan, settled: dict[str, Observations], rng: np.random.Generator
) -> Forecast:
    """The forecast with each share as it would be found in a sample of the size that was later taken."""
    values = dict(forecast.values)
    for members in plan.data.wholes:
        (ends, counts), times = counts_of(settled, members), forecast.times[members[0]]
        totals = np.ones(len(times), np.int64)
        totals[np.isin(times, ends)] = np.nansum(counts[np.isin(ends, times)], axis=1).clip(1)
        for name in members:
            is_known = ~np.isnan(values[name])
            sampled = rng.binomial(totals, np.nan_to_num(values[name])) / totals
            values[name] = np.where(is_known, sampled, np.nan)
    return replace(forecast, values=values)


@dataclass(frozen=True)
class _Scorer:
    """Scores one stratum of one series, or its sums over a window."""

    plan: FitPlan
    forecast: Forecast
    name: str
    window: int | None
    settled: Observations
    origin: float

    @property
    def label(self) -> str:
        return self.name if self.window is None else window_name(self.name, self.window)

    def _values(self, series: Observations, ends: Floats) -> Floats:
        is_counted = self.name in self.plan.counted
        return values_or_sums(
            series, is_counted, self.forecast.intervals[self.name], ends, self.window
        )

    def of_forecast(self, seed: int) -> pd.DataFrame:
        times = self.forecast.times[self.label]
        history = known_history(self.plan, self.forecast, self.name, self.window)[1]
        if np.isnan(history).all():
            return pd.DataFrame()
        baseline = baseline_quantiles(history, len(times), generator(seed, Purpose.BASELINE))
        table = self._table(self.forecast, baseline, "forecast")
        is_ahead = (times > self.origin) | (self.settled.reports is not None)
        return table[is_ahead & table["observed"].notna() & table["wis"].notna()]

    def of_nowcast(self) -> pd.DataFrame:
        """The nowcast's scored rows. Only a fit to an earlier day has later reports to score against."""
        nowcast = self.forecast.nowcast
        if nowcast is None or self.label not in nowcast.values or self.plan.origin is None:
            return pd.DataFrame()
        reported = self._values(known_rows(self.plan, self.name), nowcast.times[self.label])
        table = self._table(nowcast, np.tile(reported[:, None], len(HUB_LEVELS)), "nowcast")
        return table.dropna(subset=["observed", "wis", "baseline_wis"])

    def _table(self, part: Forecast, baseline: Floats, kind: str) -> pd.DataFrame:
        times = part.times[self.label]
        later, quantiles = self._values(self.settled, times), hub_quantiles(part.values[self.label])
        rows = pd.DataFrame(row_keys(part, self.label, self.origin) | {"observed": later})
        table = scored_rows(
            rows, quantiles, weighted_interval_score(later, baseline), log_score(later, baseline)
        )
        return table.assign(kind=kind) if self.forecast.nowcast else table


def scored_rows(
    rows: pd.DataFrame, quantiles: Floats, baseline_wis: Floats, baseline_log_wis: Floats
) -> pd.DataFrame:
    """Rows that end with `observed`, and after that the other columns of `scored.csv`."""
    scores = scores_of(rows["observed"].to_numpy(), quantiles)
    scores |= {"baseline_wis": baseline_wis, "baseline_log_wis": baseline_log_wis}
    shown = {"q05": 0.05, "median": 0.5, "q95": 0.95}
    return rows.assign(
        **{key: quantiles[:, level == HUB_LEVELS][:, 0] for key, level in shown.items()},
        **{name: scores[name] for name in MEAN_SCORES},
    )


def scores_by_kind(rows: pd.DataFrame, by: list[str], strata: Strata) -> dict[str, Any]:
    """The mean scores for `ScoredResults`, of forecasts and apart from them of nowcasts."""
    is_nowcast = rows["kind"] == "nowcast" if "kind" in rows else np.zeros(len(rows), dtype=bool)
    groups = {"scores": rows[~is_nowcast], "nowcast_scores": rows[is_nowcast]}
    means = {key: mean_scores(group, by, strata) for key, group in groups.items() if len(group)}
    return {"scores": []} | {key: table.to_dict("records") for key, table in means.items()}


def mean_scores(rows: pd.DataFrame, by: list[str], strata: Strata) -> pd.DataFrame:
    """The mean scores of each group of rows, whose series are named as elements."""
    groups = rows.groupby(by, sort=False)
    means = groups[MEAN_SCORES].mean()
    means.insert(0, "forecasts", groups.size())
    return with_labels(with_ratios(means).reset_index(), "series", strata)


def write_scores(writer: RunWriter, rows: pd.DataFrame, strata: Strata) -> None:
    """Write `scored.csv`, and the means by horizon as `scores.csv`."""
    writer.write_table("scored.csv", with_labels(rows, "series", strata))
    by_horizon = rows.sort_values("horizon", kind="stable")
    writer.write_table("scores.csv", mean_scores(by_horizon, ["series", "horizon"], strata))
