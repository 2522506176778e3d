"""Scoring hubs' tables side by side, on the tasks that they share."""

from __future__ import annotations

from collections.abc import Mapping

from epi_cli.analysis.scores import MEAN_SCORES, scores_of, with_ratios
from epi_cli.hubs.layout import task_columns
from epi_cli.hubs.rules import QUANTILE
from epi_cli.lazy import pd

BASELINE = "baseline"


def by_level(table: pd.DataFrame) -> pd.DataFrame:
    """A hub's table with a row for each task, and a column for each level."""
    table = table[table["output_type"] == QUANTILE]
    table = table.astype(dict.fromkeys(table.select_dtypes("category"), str))
    levels = table["output_type_id"].astype(float).round(6)
    return table.assign(level=levels).pivot(
        index=task_columns(table), columns="level", values="value"
    )


def task_scores(quantiles: pd.DataFrame, observed: pd.DataFrame) -> pd.DataFrame:
    """The scores of each task that has every level, and was observed. `quantiles` are `by_level`."""
    later = observed.set_index(task_columns(observed))["observed"].reindex(quantiles.index)
    is_scored = later.notna() & quantiles.notna().all(axis=1)
    scores = scores_of(
        later[is_scored].to_numpy(float),
        quantiles[is_scored].to_numpy(float),
        quantiles.columns.to_numpy(float),
    )
    return pd.DataFrame(scores, index=quantiles.index[is_scored])


def comparison(scores: Mapping[str, pd.DataFrame], baseline: pd.DataFrame) -> pd.DataFrame:
    """Mean scores by target and model, each on the tasks that it shares with the first and the baseline.

    `first_ratio` is the first model's WIS over a model's own on those tasks; likewise on logs.
    """
    first, tables = next(iter(scores.values())), []
    for model, by_task in {**scores, BASELINE: baseline}.items():
        rows = by_task.join(baseline[["wis", "log_wis"]].add_prefix("baseline_"), how="inner")
        rows = rows.join(first[["wis", "log_wis"]].add_prefix("first_"), how="inner")
        groups = rows.groupby("target", sort=False)
        means, firsts = groups[MEAN_SCORES].mean(), groups[["first_wis", "first_log_wis"]].mean()
        means.insert(0, "forecasts", groups.size())
        means.insert(0, "model", model)
        tables.append(
            with_ratios(means).assign(
                first_ratio=firsts["first_wis"] / means["wis"],
                first_log_ratio=firsts["first_log_wis"] / means["log_wis"],
            )
        )
    return (
        pd.concat(tables).reset_index().sort_values(["target", "relative_log_wis"], kind="stable")
    )
