"""The types of output in a hub's file: quantiles, means, medians and joint samples."""

from __future__ import annotations

from typing import Any

import numpy as np

from epi_cli.arrays import Floats
from epi_cli.data.hub_tasks import SampleRule
from epi_cli.hubs.layout import NO_ID
from epi_cli.hubs.planning import Target
from epi_cli.hubs.rules import MEAN, MEDIAN, QUANTILE, SAMPLE
from epi_cli.lazy import pd

USUAL_SAMPLES = 100


def _sample_rule(target: Target) -> SampleRule:
    assert target.task is not None
    return target.task.output_type[SAMPLE].output_type_id_params


def output_values(kind: str, paths: Floats, target: Target, is_round: bool) -> Floats:
    """One place's values (horizons, ids), from its paths (paths, horizons).

    Samples are the first paths, so that they are joint over horizons, labels, places and targets.
    """
    if kind == SAMPLE:
        rule = _sample_rule(target)
        count = max(
            rule.min_samples_per_task,
            min(USUAL_SAMPLES, rule.max_samples_per_task or USUAL_SAMPLES),
        )
        values = paths[np.arange(count) % len(paths)].T
    elif kind == MEAN:
        values = paths.mean(axis=0)[:, None]
    else:
        values = np.quantile(paths, [0.5] if kind == MEDIAN else target.levels, axis=0).T
    is_integer = target.task and target.task.output_type[kind].value.type == "integer"
    is_of_counts = is_round and kind != MEAN and not np.any(paths % 1 > 0)
    return np.round(values) if is_integer or is_of_counts else values


def output_rows(kind: str, tasks: pd.DataFrame, values: Floats, target: Target) -> pd.DataFrame:
    """A row for each of `values` (tasks, ids) that is a number.

    Samples can make millions of rows, so their text is kept as categories.
    """
    if kind == SAMPLE:
        ids: Any = _sample_ids(tasks, values.shape[1], _sample_rule(target))
        tasks = _as_categories(tasks.assign(output_type=kind))
    else:
        ids = ([f"{level:g}" for level in target.levels] if kind == QUANTILE else [NO_ID]) * len(
            tasks
        )
        tasks = tasks.assign(output_type=kind)
    rows = tasks.take(np.arange(len(tasks)).repeat(values.shape[1])).assign(
        output_type_id=ids, value=values.ravel()
    )
    return rows if np.isfinite(values).all() else rows.loc[np.isfinite(values.ravel())]


def _as_categories(table: pd.DataFrame) -> pd.DataFrame:
    return table.astype(dict.fromkeys(table.select_dtypes(exclude="number"), "category"))


def joined_outputs(tables: list[pd.DataFrame]) -> pd.DataFrame:
    """The rows of all the tables. If any has categories, so has the result."""
    if not any(len(table.select_dtypes("category").columns) for table in tables):
        return pd.concat(tables, ignore_index=True)
    tables = list(map(_as_categories, tables))
    shared = {
        name: pd.CategoricalDtype(
            list(dict.fromkeys(cell for table in tables for cell in table[name].cat.categories))
        )
        for name in tables[0].select_dtypes("category")
    }
    return pd.concat([table.astype(shared) for table in tables], ignore_index=True)


def _sample_ids(tasks: pd.DataFrame, count: int, rule: SampleRule) -> Any:
    """Rows have one id where they are of one path, and agree in the hub's `compound_taskid_set`."""
    columns = rule.compound_taskid_set
    groups = (
        tasks.groupby(columns, sort=False).ngroup().to_numpy()
        if columns
        else np.zeros(len(tasks), int)
    )
    prefix = "s" if rule.type == "character" else ""
    names = pd.Index([f"{prefix}{number + 1}" for number in range((groups.max() + 1) * count)])
    return pd.Categorical.from_codes((groups[:, None] * count + np.arange(count)).ravel(), names)
