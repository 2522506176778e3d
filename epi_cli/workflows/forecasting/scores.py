"""Comparing forecasts with the rows that their fits did not see."""

import numpy as np
import pandas as pd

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
from epi_cli.workflows.fitting.plan import FitPlan
from epi_cli.workflows.forecasting.forecast import Forecast


def values_over(own: Observations, is_counted: bool, rhythm: Rhythm, ends: Floats) -> Floats:
    """A series' exact value for each of a rhythm's periods, or NaN. A count must cover just that one."""
    rows = own.on(np.union1d(own.ends, ends))
    rows = rows.take(np.searchsorted(rows.ends, ends))
    return np.where(is_counted & (rows.starts != rhythm.starts(ends)), np.nan, rows.values)


def _horizons(rhythm: Rhythm, days: Floats) -> Floats:
    """Days ahead. Months count at their mean length, so that like horizons are scored together."""
    if not isinstance(rhythm, Months):
        return snap(days)
    return np.asarray(np.round(np.ceil((days - 3) / rhythm.spacing).clip(1) * rhythm.spacing))


def score_forecast(
    forecast: Forecast, origin: float, plan: FitPlan, series: list[str], seed: int
) -> pd.DataFrame:
    """A row for each value after `origin`, which is the day on which the forecast counts as made."""
    timeline, tables = forecast.timeline, []
    for name in (own for each in series for own in plan.model.strata.series_names(each)):
        own, rhythm = plan.data.dataset.observations[name], forecast.rhythms[name]
        times, past = forecast.times[name], rhythm.ends_between(-1e-6, forecast.origin)
        history, later = (
            values_over(own, name in plan.counted, rhythm, ends) for ends in (past, times)
        )
        if np.isnan(history).all():
            continue
        quantiles = np.nanquantile(forecast.values[name], HUB_LEVELS, axis=0).T
        baseline = baseline_quantiles(history, len(times), generator(seed, Purpose.BASELINE))
        table = pd.DataFrame(
            {
                "series": name,
                "origin": origin + timeline.origin,
                "horizon": _horizons(rhythm, times - origin),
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


def mean_scores(rows: pd.DataFrame, by: list[str], strata: Strata) -> pd.DataFrame:
    """The mean scores of each group of rows, whose series are named as elements."""
    groups = rows.groupby(by, sort=False)
    means = groups[["wis", "baseline_wis", "coverage_50", "coverage_90"]].mean()
    means.insert(0, "forecasts", groups.size())
    means.insert(3, "relative_wis", means["wis"] / means["baseline_wis"])
    return with_labels(means.reset_index(), "series", strata)
