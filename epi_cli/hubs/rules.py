"""What a hub's tasks.json asks of a target, and checking a file's rows against it."""

from __future__ import annotations

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import date, timedelta

import numpy as np

from epi_cli.arrays import Floats
from epi_cli.data.hub_tasks import KEY, HubTasks, ModelTask, OutputType, Round, matching_target
from epi_cli.data.periods.labels import Label, first_day
from epi_cli.data.tables.numbers import as_number
from epi_cli.errors import InputError, listing, quoted, suggest
from epi_cli.hubs.formulas import Formula
from epi_cli.hubs.layout import DATE_COLUMNS
from epi_cli.lazy import pd
from epi_cli.progress import Progress
from epi_cli.spec.config import at_key

OUTPUT_TYPES = QUANTILE, MEAN, MEDIAN, SAMPLE, PMF, CDF = (
    "quantile",
    "mean",
    "median",
    "sample",
    "pmf",
    "cdf",
)
_REMEDIES = {
    "location": "Set `predict.hub.location` and `total` to the hub's codes.",
    "target_end_date": "For daily data and a weekly hub, set `predict.hub.weekly: true`.",
    "scenario_id": "Give it to one of the scenarios, under `predict.hub.scenarios`.",
    "target": "Add it under `predict.hub.targets`.",
}


def tasks_of(name: str, key: str, is_by_horizon: bool, rules: Round) -> tuple[str, list[ModelTask]]:
    """The hub's spelling of a target, and the tasks that take it. A hub with one need not name it."""
    alike = [task for task in rules.model_tasks if task.is_by_horizon == is_by_horizon]
    if "target" not in rules.titles and alike:
        return name, alike
    targets = list(dict.fromkeys(target for task in alike for target in task.allowed("target")))
    with at_key("predict", "hub", "targets", key):
        target = matching_target(name, targets)
        if target is None:
            raise InputError(
                f"the hub takes no forecast of {quoted(name)} "
                f"{'by horizon' if is_by_horizon else 'for the whole season'}.",
                f"Set `predict.hub.targets.{key}`. {suggest(name, targets, 'The hub takes')}",
            )
    return target, [task for task in alike if target in task.allowed("target")]


def as_date(output_id: str) -> date | None:
    """The day that an output's id names. For an MMWR week, such as `EW202545`, that is its last."""
    if week := re.fullmatch(r"EW(\d{4})(\d\d)", output_id):
        first = first_day(Label(int(week[1]), int(week[2])), "week", "mmwr")
        return first and first + timedelta(6)
    if re.fullmatch(r"\d{4}-\d\d-\d\d", output_id):
        with suppress(ValueError):
            return date.fromisoformat(output_id)
    return None


def dates_listed(rules: Round) -> list[date]:
    """The days for which a round takes probabilities, as of the peak."""
    outputs = [output for task in rules.model_tasks for output in task.output_type.values()]
    ids = [text for output in outputs for text in output.output_type_id.allowed]
    return sorted(set(filter(None, map(as_date, ids))))


def output_types(
    task: ModelTask | None, formula: Formula, wanted: Sequence[str], key: str
) -> list[str]:
    """What to write: all that a task requires, and all else that it takes and a formula gives."""
    if task is None:
        return [QUANTILE]
    with at_key("predict", "hub", "targets", key):
        if formula.categories:
            _check_categories(list(formula.categories), task)
        obstacles = {
            kind: _obstacle(kind, output, formula) for kind, output in task.output_type.items()
        }
        required = [kind for kind, output in task.output_type.items() if output.is_demanded]
        possible = [kind for kind in OUTPUT_TYPES if obstacles.get(kind) == ""]
        for kind in required or ([] if possible else obstacles):
            if obstacles[kind]:
                raise InputError(f"the hub requires output of the type {kind}.", obstacles[kind])
    chosen = [kind for kind in possible if kind in (*required, *wanted)]
    return chosen if wanted and chosen else possible


def _obstacle(kind: str, output: OutputType, formula: Formula) -> str:
    """What must change before a formula gives this type of output, if anything must."""
    ids = output.output_type_id.allowed
    if kind not in OUTPUT_TYPES:
        return (
            f"epi writes only {listing(OUTPUT_TYPES)}. Without `predict.hub.tasks`, it writes "
            f"quantiles."
        )
    if kind == PMF and formula.categories:
        return ""
    is_of_dates = bool(ids) and all(map(as_date, ids))
    if kind in (PMF, CDF) and is_of_dates:
        return (
            "" if formula.is_time else "That is of dates: give a `value` such as peak_time(cases)."
        )
    if kind in (PMF, CDF) and (not ids or None in map(as_number, ids)):
        return (
            f"Give this target a `name`, and under `categories` a condition for each of "
            f"{listing(ids)}."
        )
    return "That is of numbers, and this target's value is a day." if formula.is_time else ""


def _check_categories(categories: list[str], task: ModelTask) -> None:
    choices = task.output_type.get(PMF, OutputType()).output_type_id
    strays = [name for name in categories if name not in choices.allowed]
    if wrong := strays or [name for name in choices.required if name not in categories]:
        raise InputError(
            f"the hub {'has no' if strays else 'requires the'} category {listing(map(quoted, wrong))}.",
            f"It takes {listing(choices.allowed) or 'none for this target'}.",
        )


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


def horizons_of(task: ModelTask, spacing: float, least: int, most: int | None) -> list[int]:
    """The horizons that the hub requires, and those that it allows from `least` up to `most`."""
    if "horizon" not in task.task_ids:
        return _horizons_of_dates(task, spacing, most)
    choices = task.task_ids["horizon"]
    optional = [
        horizon
        for horizon in _numbers(choices.optional, "horizons")
        if horizon >= least and (most is None or horizon <= most)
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


def check_tasks(
    by_task: list[tuple[ModelTask, pd.DataFrame]], tasks: HubTasks, progress: Progress
) -> None:
    """Refuse a round's rows, which need have no output yet, if the hub would."""
    day = date.fromisoformat(by_task[0][1]["reference_date"].iloc[0])
    rules, listed = tasks.round_on(day), tasks.reference_dates()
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
    written = {*by_task[0][1].columns} - (
        {"target", "horizon", "target_end_date"} - {*rules.titles}
    )
    if written != {*rules.titles}:
        raise InputError(
            f"the hub's columns and the file's differ in {listing(sorted(written ^ {*rules.titles}))}.",
            "Each dimension of a series, other than the location, is a column of its own name.",
            key=KEY,
        )
    for task in rules.model_tasks:
        tables = [rows for each, rows in by_task if each is task]
        if tables or _is_compulsory(task):
            # What is lacking is most often a target, so that is looked at first.
            for column in sorted(rules.titles, key=lambda name: name != "target"):
                values = {str(value): None for rows in tables for value in rows[column].unique()}
                if task.allowed(column):
                    _check_column(list(values), column, task, day in listed)


def _is_compulsory(task: ModelTask) -> bool:
    """Whether no file can do without a task, since it requires some value in each of its columns."""
    columns = [choices for name, choices in task.task_ids.items() if name not in DATE_COLUMNS]
    return all(choices.required for choices in columns if choices.allowed)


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
        scope = f" for {listing(task.allowed('location'), 3)}" if column != "location" else ""
        raise InputError(
            f"the hub requires the {column} {listing(map(quoted, lacking), 6)}{scope}.",
            _REMEDIES.get(column, "Add it to the forecast."),
            key=("predict", "hub"),
        )
