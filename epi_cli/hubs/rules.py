"""Checking a hub's file against the hub's own tasks.json."""

from __future__ import annotations

from datetime import date

import numpy as np

from epi_cli.arrays import Floats
from epi_cli.data.hub_tasks import KEY, HubTasks, ModelTask, Round, ValueRule
from epi_cli.errors import InputError, listing, quoted, suggest
from epi_cli.hubs.layout import DATE_COLUMNS
from epi_cli.lazy import pd
from epi_cli.progress import Progress

OUTPUT_TYPES = QUANTILE, MEAN, MEDIAN, SAMPLE = "quantile", "mean", "median", "sample"
_REMEDIES = {
    "location": "Set `predict.hub.location` and `total` to the hub's codes.",
    "target_end_date": "For daily data and a weekly hub, set `predict.hub.weekly: true`.",
}


def task_of(target: str, series: str, rules: Round) -> ModelTask:
    """The group of tasks that takes a target by date. A hub with one target need not name it."""
    dated = [
        task
        for task in rules.model_tasks
        if task.output_type.keys() & OUTPUT_TYPES
        and (
            task.allowed("horizon")
            or ("horizon" not in task.task_ids and task.allowed("target_end_date"))
        )
    ]
    by_target = {name: task for task in dated for name in task.allowed("target")}
    if "target" not in rules.titles and len(dated) == 1:
        by_target = {target: dated[0]}
    if target not in by_target:
        raise InputError(
            f"the hub takes no forecast of {quoted(target)} by horizon.",
            f"Set `predict.hub.targets.{series}`. {suggest(target, by_target, 'The hub takes')}",
            key=("predict", "hub", "targets", series),
        )
    task = by_target[target]
    for kind, output in task.output_type.items():
        if kind not in OUTPUT_TYPES and output.is_demanded:
            raise InputError(
                f"the hub requires output of the type {kind}, and epi writes {listing(OUTPUT_TYPES)}.",
                "Remove this key, and add those rows to hub.csv yourself.",
                key=KEY,
            )
    return task


def output_types(task: ModelTask | None) -> list[str]:
    """What to write: quantiles and whatever is required; or without quantiles, all that the hub takes."""
    if task is None:
        return [QUANTILE]
    is_brief = QUANTILE in task.output_type
    return [
        kind
        for kind in OUTPUT_TYPES
        if kind in task.output_type
        and (kind == QUANTILE or not is_brief or task.output_type[kind].is_demanded)
    ]


def _numbers(texts: list[str], what: str) -> list[float]:
    try:
        return sorted(set(map(float, texts)))
    except ValueError:
        raise InputError(f"the hub's {what} are not numbers.", "Check the file.", key=KEY) from None


def levels_of(task: ModelTask) -> Floats:
    """The quantiles that the hub requires; or, if it requires none, those that it allows."""
    choices = task.output_type[QUANTILE].output_type_id
    levels = np.array(_numbers(choices.required or choices.optional, "quantiles"))
    if not len(levels) or levels.min() < 0 or levels.max() > 1:
        raise InputError("the hub lists no quantiles from 0 to 1.", "Check the file.", key=KEY)
    return levels


def _horizons_of_dates(task: ModelTask, spacing: float, most: int | None) -> list[int]:
    """For a hub that lists dates and no horizons: the periods from its round's date to each."""
    rounds = task.allowed("reference_date")
    if len(rounds) != 1:
        raise InputError(
            "the hub lists no horizons, and its dates are for several rounds.",
            "Check the file.",
            key=KEY,
        )
    days = [
        (date.fromisoformat(text) - date.fromisoformat(rounds[0])).days
        for text in task.allowed("target_end_date")
    ]
    return sorted(
        {
            horizon
            for day in days
            if (horizon := round(day / spacing)) <= (np.inf if most is None else most)
        }
    )


def horizons_of(task: ModelTask, spacing: float, most: int | None) -> list[int]:
    """The horizons that the hub requires, and those that it allows from 0 up to `most`."""
    if "horizon" not in task.task_ids:
        return _horizons_of_dates(task, spacing, most)
    choices = task.task_ids["horizon"]
    optional = [
        horizon
        for horizon in _numbers(choices.optional, "horizons")
        if horizon >= 0 and (most is None or horizon <= most)
    ]
    horizons = sorted(map(int, {*optional, *_numbers(choices.required, "horizons")}))
    if not horizons:
        raise InputError(
            "the forecast reaches none of the hub's horizons.",
            "Remove this.",
            key=("predict", "horizon"),
        )
    return horizons


def is_beyond(day: date, tasks: HubTasks) -> bool:
    """Whether a reference date lies outside all the rounds that the tasks list."""
    listed = tasks.reference_dates()
    return not listed[0] <= day <= listed[-1]


def check_tasks(rows: pd.DataFrame, tasks: HubTasks, progress: Progress) -> None:
    """Refuse a round's rows, which need have no output yet, if the hub would."""
    day, listed = date.fromisoformat(rows["reference_date"].iloc[0]), tasks.reference_dates()
    rules = tasks.round_on(day)
    if day not in listed and not is_beyond(day, tasks):
        before, after = max(d for d in listed if d < day), min(d for d in listed if d > day)
        raise InputError(
            f"the hub has no round on {day}.",
            f"The nearest are {before} and {after}. To forecast all the same, set `predict.hub.tasks: "
            "null`, and the deadline with `predict.hub.due`.",
            key=("predict", "hub", "reference_date"),
        )
    if day not in listed:
        progress.warn(
            "hub-round-unlisted",
            f"The hub's tasks list rounds from {listed[0]} to {listed[-1]}, so {day} is checked by the "
            "rules of the nearest. Before you submit, give the hub's current file as "
            "`predict.hub.tasks`.",
        )
    wanted = {column for task in rules.model_tasks for column in task.task_ids}
    rows = rows.drop(columns=list({"target", "horizon", "target_end_date"} - wanted))
    if wanted != set(rows.columns):
        raise InputError(
            f"the hub's columns and the file's differ in {listing(sorted(wanted ^ set(rows.columns)))}.",
            "Each dimension of a series, other than the location, is a column of its own name.",
            key=KEY,
        )
    for task in rules.model_tasks:
        asked = rows[rows["target"].isin(task.allowed("target"))] if "target" in rows else rows
        if len(asked) or ("target" in task.task_ids and task.task_ids["target"].required):
            for column in rows.columns:
                _check_column(
                    asked[column].astype(str).unique().tolist(), column, task, day in listed
                )


def _check_column(values: list[str], column: str, task: ModelTask, is_listed: bool) -> None:
    allowed = task.allowed(column)
    if column in DATE_COLUMNS and not is_listed:
        weekdays = {date.fromisoformat(text).weekday() for text in allowed}
        allowed = [text for text in values if date.fromisoformat(text).weekday() in weekdays]
    if strays := [value for value in values if value not in allowed]:
        takes = f"It takes {listing(map(quoted, task.allowed(column)), 6)}."
        raise InputError(
            f"the hub takes no {column} {listing(map(quoted, strays), 4)}.",
            f"{takes} {_REMEDIES.get(column, 'Make them agree.')}",
            key=("predict", "hub"),
        )
    required = task.task_ids[column].required if column not in DATE_COLUMNS else []
    if lacking := [value for value in required if value not in values]:
        raise InputError(
            f"the hub requires the {column} {listing(map(quoted, lacking), 6)}.",
            _REMEDIES.get(column, "Add it to the forecast."),
            key=("predict", "hub"),
        )


def value_faults(target: str, values: Floats, rule: ValueRule) -> list[str]:
    """What the hub would refuse in a target's values."""
    faults = []
    if rule.minimum is not None and values.min(initial=np.inf) < rule.minimum:
        faults.append(
            f"values of {target} below {rule.minimum:g}, and the least is {values.min():g}"
        )
    if rule.maximum is not None and values.max(initial=-np.inf) > rule.maximum:
        faults.append(
            f"values of {target} above {rule.maximum:g}, and the most is {values.max():g}"
        )
    return [
        f"The hub takes no {fault}. Choose a distribution under `observe` that stays within its range."
        for fault in faults
    ]
