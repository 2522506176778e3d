"""Comparing forecasts with the rows that their fits did not see."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from epi_cli.analysis.bands import quantiles as quantiles_of
from epi_cli.analysis.nowcasting.completeness import learn_completeness, shares_at
from epi_cli.analysis.scores import (
    HUB_LEVELS,
    baseline_quantiles,
    is_covered,
    weighted_interval_score,
)
from epi_cli.arrays import Floats
from epi_cli.data.dataset import Observations
from epi_cli.data.rhythm import Months, Rhythm
from epi_cli.rng.streams import Purpose, generator
from epi_cli.spec.dimensions import Strata
from epi_cli.spec.timeline import snap
from epi_cli.store.tables import with_labels
from epi_cli.workflows.fitting.late_reports import reported_series
from epi_cli.workflows.fitting.plan import FitPlan
from epi_cli.workflows.forecasting.forecast import Forecast, chosen_series
from epi_cli.workflows.forecasting.windows import (
    sums_over,
    values_over,
    window_name,
    windowed_series,
)

MAX_GAP = 0.02
"""A value is not scored against while its share of the eventual one is further than this from 1."""


def settled_values(plan: FitPlan) -> dict[str, Observations]:
    """All the data, less the values that are still far from complete."""
    observations = dict(plan.data.dataset.observations)
    for members in reported_series(plan.model, plan.data.dataset).values():
        completeness = learn_completeness({name: observations[name] for name in members})
        if completeness:
            for name, shares in completeness.by_stratum.items():
                own = observations[name]
                observations[name] = own.without(np.abs(shares_at(shares, own.ends) - 1) > MAX_GAP)
    return observations


def _horizons(rhythm: Rhythm, days: Floats) -> Floats:
    """Days ahead. Months count at their mean length, so that like horizons are scored together."""
    if not isinstance(rhythm, Months):
        return snap(days)
    months = np.ceil((days - 3) / rhythm.spacing)
    return np.asarray(np.round(np.where(days > 0, months.clip(1), months) * rhythm.spacing))


def score_forecast(
    forecast: Forecast, origin: float, plan: FitPlan, settled: dict[str, Observations], seed: int
) -> pd.DataFrame:
    """A row for each value after `origin`, which is the day on which the forecast counts as made.

    Rows of any nowcast come first. Their baseline is the value as it then stood.
    """
    days, windowed, tables = plan.config.spec.predict.window, windowed_series(plan), []
    for series in chosen_series(plan):
        for name in plan.model.strata.series_names(series):
            for window in [None, days] if series in windowed else [None]:
                scorer = _Scorer(plan, forecast, name, window, settled[name], origin)
                tables += [scorer.of_nowcast(), scorer.of_forecast(seed)]
    tables = [table for table in tables if len(table)]
    return pd.concat(tables) if tables else pd.DataFrame()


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

    def _values(self, own: Observations, ends: Floats) -> Floats:
        rhythm = self.forecast.rhythms[self.name]
        if self.window is None:
            return values_over(own, self.name in self.plan.counted, rhythm, ends)
        return sums_over(own, rhythm, ends, self.window)

    @property
    def _known(self) -> Observations:
        own = self.plan.data.dataset.observations[self.name]
        return self.plan.binding.dataset.observations[self.name] if own.reports else own

    def of_forecast(self, seed: int) -> pd.DataFrame:
        times, rhythm = self.forecast.times[self.label], self.forecast.rhythms[self.name]
        past, nowcast = rhythm.ends_between(-1e-6, self.forecast.origin), self.forecast.nowcast
        history = self._values(self._known, past)
        if nowcast and self.label in nowcast.values:  # A baseline from the bare counts is no match.
            medians = np.median(nowcast.values[self.label], axis=0)
            history[np.isin(past, nowcast.times[self.label])] = medians[
                np.isin(nowcast.times[self.label], past)
            ]
        if np.isnan(history).all():
            return pd.DataFrame()
        baseline = baseline_quantiles(history, len(times), generator(seed, Purpose.BASELINE))
        table = self._table(self.forecast, baseline, "forecast")
        is_ahead = (times > self.origin) | (self.settled.reports is not None)
        return table[is_ahead & table["observed"].notna() & table["wis"].notna()]

    def of_nowcast(self) -> pd.DataFrame:
        """Only a fit to an earlier day has later reports to be scored against."""
        nowcast = self.forecast.nowcast
        if nowcast is None or self.label not in nowcast.values or self.plan.origin is None:
            return pd.DataFrame()
        reported = self._values(self._known, nowcast.times[self.label])
        table = self._table(nowcast, np.tile(reported[:, None], len(HUB_LEVELS)), "nowcast")
        return table.dropna(subset=["observed", "wis", "baseline_wis"])

    def _table(self, part: Forecast, baseline: Floats, kind: str) -> pd.DataFrame:
        times, timeline = part.times[self.label], part.timeline
        later = self._values(self.settled, times)
        quantiles = np.column_stack(
            quantiles_of(part.values[self.label].T.copy(), list(HUB_LEVELS))
        )
        shown = {"q05": 0.05, "median": 0.5, "q95": 0.95}
        table = pd.DataFrame(
            {
                "series": self.label,
                "origin": self.origin + timeline.origin,
                "horizon": _horizons(part.rhythms[self.name], times - self.origin),
                "time": times + timeline.origin,
                "date": timeline.dates(times),
                "observed": later,
                **{key: quantiles[:, level == HUB_LEVELS][:, 0] for key, level in shown.items()},
                "wis": weighted_interval_score(later, quantiles),
                "baseline_wis": weighted_interval_score(later, baseline),
                **{f"coverage_{level}": is_covered(later, quantiles, level) for level in (50, 90)},
            }
        )
        return table.assign(kind=kind) if self.forecast.nowcast else table


def scores_by_kind(rows: pd.DataFrame, by: list[str], strata: Strata) -> dict[str, list[Any]]:
    """The part of `results.json` with the mean scores, of forecasts and apart from them of nowcasts."""
    is_nowcast = rows["kind"] == "nowcast" if "kind" in rows else np.zeros(len(rows), dtype=bool)
    groups = {"scores": rows[~is_nowcast], "nowcast_scores": rows[is_nowcast]}
    means = {key: mean_scores(own, by, strata) for key, own in groups.items() if len(own)}
    return {"scores": []} | {key: own.to_dict("records") for key, own in means.items()}


def mean_scores(rows: pd.DataFrame, by: list[str], strata: Strata) -> pd.DataFrame:
    """The mean scores of each group of rows, whose series are named as elements."""
    groups = rows.groupby(by, sort=False)
    means = groups[["wis", "baseline_wis", "coverage_50", "coverage_90"]].mean()
    means.insert(0, "forecasts", groups.size())
    means.insert(3, "relative_wis", means["wis"] / means["baseline_wis"])
    return with_labels(means.reset_index(), "series", strata)
