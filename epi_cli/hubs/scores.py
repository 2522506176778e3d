"""Scoring hubs' tables side by side, on the tasks that they share."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from epi_cli.analysis.scores import MEAN_SCORES, WIS_PARTS, crps, scores_of, with_ratios
from epi_cli.hubs.layout import NO_ID, task_columns
from epi_cli.hubs.rules import QUANTILE, SAMPLE
from epi_cli.lazy import pd

BASELINE = "baseline"


def _of_type(table: pd.DataFrame, kind: str) -> pd.DataFrame:
    """The rows of one type of output that are for a period."""
    table = table[(table["output_type"] == kind) & (table["horizon"] != NO_ID)]
    return table.astype({"horizon": np.int64})


def by_level(table: pd.DataFrame) -> pd.DataFrame:
    """A hub's table with a row for each task, and a column for each level of its quantiles."""
    table = _of_type(table, QUANTILE)
    table = table.astype(dict.fromkeys(table.select_dtypes("category"), str))
    levels = table["output_type_id"].astype(float).round(6)
    return table.assign(level=levels).pivot(
        index=task_columns(table), columns="level", values="value"
    )


def levels_of_samples(table: pd.DataFrame, levels: pd.Index) -> pd.DataFrame:
    """The same as `by_level`, from a table's samples."""
    samples = _of_type(table, SAMPLE)
    keys = task_columns(samples)
    quantiles = samples.groupby(keys)["value"].quantile(levels.to_numpy(float))
    return (
        quantiles.rename_axis([*keys, "level"])
        .reset_index()
        .pivot(index=keys, columns="level", values="value")
    )


def task_scores(
    quantiles: pd.DataFrame, observed: pd.DataFrame, table: pd.DataFrame | None = None
) -> pd.DataFrame:
    """The scores of each task that has every level, and was observed. `quantiles` are `by_level`.

    The CRPS is that of any samples in the hub's `table`.
    """
    keys = list(quantiles.index.names)
    later = observed.set_index(keys)["observed"].reindex(quantiles.index)
    is_scored = later.notna() & quantiles.notna().all(axis=1)
    later = later[is_scored]
    scores = scores_of(
        later.to_numpy(float),
        quantiles[is_scored].to_numpy(float),
        quantiles.columns.to_numpy(float),
    )
    scores["crps"] = np.full(len(later), np.nan)
    if table is not None and len(samples := _of_type(table, SAMPLE)):
        rows, values = (
            samples.groupby(keys, observed=True).indices,
            samples["value"].to_numpy(float),
        )
        for at, (task, value) in enumerate(later.items()):
            if task in rows:
                scores["crps"][at] = crps(value, values[rows[task]])
    return pd.DataFrame(scores, index=later.index)


def relative_skills(scores: pd.DataFrame) -> pd.Series:
    """Each model's pairwise relative skill over the baseline's (Cramer and others 2022).

    `scores` has a row for each task and a column for each model. A model's skill is the geometric mean,
    over all models, of the ratio of its mean score to theirs on the tasks that the two share.
    """
    sums = scores.fillna(0).T @ scores.notna().astype(float)
    with np.errstate(divide="ignore", invalid="ignore"):
        skills = np.exp(np.log(sums / sums.T).mean(axis=1))
    return pd.Series(skills / skills[BASELINE])


def comparison(scores: Mapping[str, pd.DataFrame], baseline: pd.DataFrame) -> pd.DataFrame:
    """Mean scores by target and model, each on the tasks that it shares with the first and the baseline.

    `first_ratio` is the first model's WIS over a model's own on those tasks; likewise on logs.
    """
    first, shared = next(iter(scores.values())), {}
    for model, by_task in {**scores, BASELINE: baseline}.items():
        rows = by_task.join(baseline[["wis", "log_wis"]].add_prefix("baseline_"), how="inner")
        shared[model] = rows.join(first[["wis", "log_wis"]].add_prefix("first_"), how="inner")
    skills = {
        title: pd.DataFrame({model: rows[score] for model, rows in shared.items()})
        .groupby("target")
        .apply(relative_skills)
        for title, score in (("relative_skill", "wis"), ("relative_log_skill", "log_wis"))
    }
    tables, leading = [], [name for name in MEAN_SCORES if name not in WIS_PARTS]
    for model, rows in shared.items():
        groups = rows.groupby("target", sort=False)
        means = groups.mean()
        table = with_ratios(means[leading]).assign(
            first_ratio=means["first_wis"] / means["wis"],
            first_log_ratio=means["first_log_wis"] / means["log_wis"],
            **{name: means[name] for name in (*WIS_PARTS, "crps")},
            **{title: by_target[model] for title, by_target in skills.items()},
        )
        table.insert(0, "forecasts", groups.size())
        table.insert(0, "model", model)
        tables.append(table)
    return (
        pd.concat(tables).reset_index().sort_values(["target", "relative_log_skill"], kind="stable")
    )
