"""The types of output in a hub's file: quantiles, means, medians, joint samples and probabilities."""

from __future__ import annotations

from typing import Any

import numpy as np

from epi_cli.arrays import Floats
from epi_cli.data.hub_tasks import OutputType
from epi_cli.hubs.layout import NO_ID, as_categories
from epi_cli.hubs.planning import Target
from epi_cli.hubs.rules import CDF, MEAN, MEDIAN, PMF, QUANTILE, SAMPLE, as_date
from epi_cli.lazy import pd
from epi_cli.spec.timeline import Timeline

USUAL_SAMPLES = 100


def rule_of(kind: str, target: Target) -> OutputType:
    return target.task.output_type[kind] if target.task else OutputType()


def output_ids(kind: str, target: Target) -> list[str]:
    """The ids of one task's rows. Samples that the hub does not list are numbered from 1."""
    rule = rule_of(kind, target)
    listed, limits = rule.output_type_id.allowed, rule.output_type_id_params
    if kind == QUANTILE:
        return [f"{level:g}" for level in target.levels]
    if kind in (MEAN, MEDIAN):
        return [NO_ID]
    if kind == SAMPLE and not listed:
        usual = min(USUAL_SAMPLES, limits.max_samples_per_task or USUAL_SAMPLES)
        return [str(number + 1) for number in range(max(limits.min_samples_per_task, usual))]
    if kind == PMF and target.formula.categories:
        return [name for name in listed if name in target.formula.categories]
    return listed


def output_values(
    kind: str, results: list[Floats], target: Target, timeline: Timeline, is_round: bool
) -> Floats:
    """One place's values (horizons, ids), from the `target_values` (paths, horizons).

    Samples are the first paths, so that they are joint over horizons, places, targets and scenarios.
    """
    paths, ids = results[0], output_ids(kind, target)
    if kind == PMF and target.formula.categories:
        return _shares_of_categories(results[1:], list(target.formula.categories), ids)
    if kind in (PMF, CDF):
        return _probabilities(kind, paths, ids, target, timeline)
    if kind == SAMPLE:
        values = paths[np.arange(len(ids)) % len(paths)].T
    elif kind == MEAN:
        values = paths.mean(axis=0)[:, None]
    else:
        values = np.quantile(paths, [0.5] if kind == MEDIAN else target.levels, axis=0).T
    is_of_counts = is_round and kind != MEAN and not np.any(paths % 1 > 0)
    return (
        np.round(values)
        if rule_of(kind, target).value.type == "integer" or is_of_counts
        else values
    )


def _shares_of_categories(
    conditions: list[Floats], categories: list[str], ids: list[str]
) -> Floats:
    """Each path counts for the first category whose condition it meets."""
    is_met = np.array(conditions) != 0
    is_first = is_met & (is_met.cumsum(axis=0) == 1)
    shares = is_first.mean(axis=1)[[categories.index(name) for name in ids]].T
    return np.where(np.isnan(sum(conditions)).any(axis=0, keepdims=True).T, np.nan, shares)


def _probabilities(
    kind: str, paths: Floats, ids: list[str], target: Target, timeline: Timeline
) -> Floats:
    """Of each id, or of at most that. A date stands for the period that ends on it."""
    days = [timeline.day(day) for day in map(as_date, ids) if day]
    highest = np.array(days or list(map(float, ids)))
    is_counted = paths[..., None] <= highest
    if kind == PMF and days:
        is_counted &= paths[..., None] > target.calendar.interval.starts(highest)
    elif kind == PMF:
        is_counted = np.round(paths[..., None]) == highest
    return np.where(np.isnan(paths).any(axis=0, keepdims=True).T, np.nan, is_counted.mean(axis=0))


def _sample_ids(tasks: pd.DataFrame, count: int, target: Target) -> Any:
    """Rows have one id where they are of one path, and agree in the hub's `compound_taskid_set`.

    An id follows from the hub's own lists, so it is the same in every run that a sweep or a combination
    joins. Its last three digits number the path.
    """
    assert target.rules is not None
    limits, groups = rule_of(SAMPLE, target).output_type_id_params, np.zeros(len(tasks), np.int64)
    columns = limits.compound_taskid_set or []
    implied = ("reference_date", "target_end_date") if "horizon" in columns else ("reference_date",)
    for column in [name for name in columns if name not in implied]:
        cells = tasks[column].astype(str)
        labels = pd.Index([NO_ID, *target.rules.allowed(column), *cells.unique()]).unique()
        groups = groups * len(labels) + labels.get_indexer(pd.Index(cells))
    distinct, codes = np.unique(groups, return_inverse=True)
    numbers = distinct[:, None] * 10 ** max(3, len(str(count))) + np.arange(1, count + 1)
    prefix = "s" if limits.type == "character" else ""
    names = pd.Index([f"{prefix}{number}" for number in numbers.ravel().tolist()])
    return pd.Categorical.from_codes((codes[:, None] * count + np.arange(count)).ravel(), names)


def output_rows(kind: str, tasks: pd.DataFrame, values: Floats, target: Target) -> pd.DataFrame:
    """A row for each of `values` (tasks, ids) that is a number.

    Samples can make millions of rows, so their text is kept as categories.
    """
    rule, tasks = rule_of(kind, target), tasks.assign(output_type=kind)
    if kind == SAMPLE and not rule.output_type_id.allowed:
        ids, tasks = _sample_ids(tasks, values.shape[1], target), as_categories(tasks)
    else:
        ids = output_ids(kind, target) * len(tasks)
    rows = tasks.take(np.arange(len(tasks)).repeat(values.shape[1]))
    rows = rows.assign(output_type_id=ids, value=values.ravel())
    return rows if np.isfinite(values).all() else rows.loc[np.isfinite(values.ravel())]
