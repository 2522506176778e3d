"""Which rows a hub's file will have. All of this is settled and checked before any fit."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import date

import numpy as np

from epi_cli.analysis.scores import HUB_LEVELS
from epi_cli.arrays import Floats
from epi_cli.data.hub_tasks import HubTasks, ModelTask, read_tasks
from epi_cli.data.periods.reporting_intervals import Days, Months, Rhythm, calendar_weeks
from epi_cli.errors import InputError, listing, suggest
from epi_cli.forecasting.forecast import day_of_forecast, forecast_end, rhythms_of
from epi_cli.hubs.layout import OUTPUT_COLUMNS, TASK_COLUMNS
from epi_cli.hubs.rules import check_tasks, horizons_of, levels_of, task_of
from epi_cli.inference.plan import FitPlan
from epi_cli.lazy import pd
from epi_cli.progress import Progress
from epi_cli.spec.config import at_key
from epi_cli.spec.dimensions import element_names, strata_of
from epi_cli.spec.schema.predict import HubSpec
from epi_cli.spec.tree import Piecewise

_SATURDAY = 5
_KEY = ("predict", "hub")


@dataclass(frozen=True)
class Place:
    """What one set of a target's rows is about."""

    labels: dict[str, str]
    """Its location, and its label in each other dimension."""
    members: list[str]
    """The strata of the series that it adds up."""
    is_total: bool = False


@dataclass(frozen=True)
class Target:
    """One series, as the hub takes it."""

    name: str
    rhythm: Rhythm
    summed_days: int | None
    """For daily counts that are sent by week: 7."""
    reference: float
    """The end of the period of horizon 0."""
    ends: dict[int, float]
    """The end of each horizon's period."""
    places: list[Place]
    levels: Floats
    task: ModelTask | None


@dataclass(frozen=True)
class HubPlan:
    spec: HubSpec
    targets: list[Target]
    end: float
    """The day up to which to forecast."""


def plan_hub(
    plan: FitPlan, series: list[str], progress: Progress, end: float | None = None
) -> HubPlan | None:
    """The hub's file of these series, if the config asks for one. `end` is that of a plain forecast."""
    config, spec = plan.config, plan.config.spec.predict.hub_settings
    if spec is None:
        return None
    with config.locating(), at_key(*_KEY):
        for name in spec.targets:
            if name not in series:
                remedy = suggest(name, series, "The series are")
                raise InputError("that is not forecast.", remedy, key=(*_KEY, "targets", name))
        if spec.reference_date is not None and config.spec.predict.cutoffs:
            raise InputError(
                "a round has its own cut-off, which is its deadline.",
                "Remove `predict.cutoffs`. For several rounds, use --backtest.",
            )
        end = forecast_end(plan, day_of_forecast(plan)) if end is None else end
        tasks = read_tasks(config)
        targets = [_target(spec, plan, name, end, tasks, progress) for name in series]
        if len({own.name for own in targets}) < len(targets):
            raise InputError(
                "two series have one target.", "Give each its own.", key=(*_KEY, "targets")
            )
        if len({tuple(own.places[0].labels) for own in targets}) > 1:
            raise InputError(
                "the series differ in their dimensions, and a hub's file has one set of columns.",
                "Choose alike ones under `predict.series`.",
            )
        if spec.reference_date is not None:
            end = max(max(own.ends.values()) for own in targets)
        if tasks:
            rows = [task_rows(plan, own, place) for own in targets for place in own.places]
            check_tasks(pd.concat(rows), tasks, progress)
        for target in targets:
            _warn_of_partial_total(target, progress)
    return HubPlan(spec, targets, end)


def _warn_of_partial_total(target: Target, progress: Progress) -> None:
    codes = {own.labels["location"]: own.is_total for own in target.places}
    allowed = target.task.allowed("location") if target.task else []
    totals = [code for code, is_total in codes.items() if is_total]
    if totals and (lacking := [code for code in allowed if code not in codes]):
        progress.warn(
            f"{totals[0]} is the sum of {len(codes) - 1} location(s), and leaves out the hub's "
            f"{listing(lacking, 6)}. If those are part of it, add them, or remove `predict.hub.total`."
        )


def task_rows(plan: FitPlan, target: Target, place: Place) -> pd.DataFrame:
    """A row for each horizon of one target and place, in the columns that come before the output's."""
    date_of = plan.model.timeline.date_of
    columns = {
        "reference_date": date_of(target.reference).isoformat(),
        "target": target.name,
        "horizon": list(target.ends),
        "target_end_date": [date_of(end).isoformat() for end in target.ends.values()],
    }
    return pd.DataFrame(columns | place.labels)


def _target(
    spec: HubSpec,
    plan: FitPlan,
    series: str,
    end: float,
    tasks: HubTasks | None,
    progress: Progress,
) -> Target:
    members, rhythms = plan.model.strata.series_names(series), rhythms_of(plan)
    own = rhythms[members[0]]
    if any(rhythms[name] != own for name in members):
        raise InputError(
            f"the strata of {series} differ in their periods.", "Give all of them the same ones."
        )
    _check_periods(spec, plan, series, own, progress)
    rhythm = calendar_weeks("mmwr", plan.model.timeline) if spec.weekly else own
    is_daily = isinstance(own, Days) and own.length == own.every == 1
    name, task = spec.targets.get(series, series), None
    if isinstance(spec.reference_date, date):
        task = task_of(name, series, tasks.round_on(spec.reference_date)) if tasks else None
        reference = plan.model.timeline.day(spec.reference_date)
        ends = _ends_of_round(plan, rhythm, reference, task)
    else:
        reference, ends = _ends_from_origin(spec, plan, members[0], rhythm, end)
    return Target(
        name=name,
        rhythm=rhythm,
        summed_days=7 if spec.weekly and is_daily and _adds_up(plan, members[0]) else None,
        reference=reference,
        ends=ends,
        places=_places(spec, plan, series),
        levels=levels_of(task) if task else HUB_LEVELS,
        task=task,
    )


def _check_periods(
    spec: HubSpec, plan: FitPlan, series: str, rhythm: Rhythm, progress: Progress
) -> None:
    timeline = plan.model.timeline
    is_calendar = isinstance(rhythm, Months) or rhythm.spacing in (1, 7)
    if not isinstance(timeline.start, date) or not is_calendar or plan.window.last % 1:
        raise InputError(
            "the hub format needs data by day, week, month or year, with dates.",
            "Give `time.start` as a date, and rows for such periods.",
        )
    last = timeline.date_of(rhythm.anchor)
    is_other_week = rhythm.spacing == 7 and last.weekday() != _SATURDAY
    periods = f"weeks that end on {last:%A}s" if is_other_week else f"{rhythm.unit}s"
    if spec.weekly and (is_other_week or rhythm.spacing > 7):
        raise InputError(
            f"this asks for weeks that end on Saturdays, but {series} comes in {periods}.",
            "Remove it, to keep the data's own periods.",
            key=(*_KEY, "weekly"),
        )
    first = plan.model.strata.series_names(series)[0]
    if spec.weekly and rhythm.spacing == 1 and not _adds_up(plan, first):
        progress.warn(
            f"{series} is a level, so hub.csv has its value on each Saturday and no weekly sum."
        )
    if is_other_week and spec.tasks is None:
        progress.warn(f"hub.csv has {series} in {periods}. US hubs take only Saturdays.")


def _adds_up(plan: FitPlan, name: str) -> bool:
    """Whether a week's value is the sum of its days', as for events and the positives among tests."""
    distribution = plan.binding.distributions[name]
    has_trials = distribution is not None and distribution.family.arguments[0] == "n"
    trials = distribution.arguments[0] if distribution and has_trials else None
    return name in plan.counted or isinstance(trials, Piecewise)


def _ends_from_origin(
    spec: HubSpec, plan: FitPlan, name: str, rhythm: Rhythm, end: float
) -> tuple[float, dict[int, float]]:
    """Without a round, horizon 0 is the period in which the forecast is made. It is left out if over."""
    last = plan.window.last
    if spec.weekly and end < rhythm.ends_covering(last, last)[0]:
        raise InputError(
            "the forecast ends before the next Saturday.", "Lengthen `predict.horizon`."
        )
    times = rhythms_of(plan)[name].ends_covering(last, end)
    ends = rhythm.ends_between(day_of_forecast(plan) - 1e-6, times[-1]).tolist()
    reported_to = plan.binding.dataset.observations[name].reported_to
    kept = {
        horizon: day
        for horizon, day in enumerate(ends)
        if day in times or (plan.completeness and reported_to < day <= last)
    }
    return ends[0] if ends else last, kept


def _ends_of_round(
    plan: FitPlan, rhythm: Rhythm, reference: float, task: ModelTask | None
) -> dict[int, float]:
    """In a round, horizon 0 is the period that ends on the reference date."""
    timeline, horizon = plan.model.timeline, plan.config.spec.predict.horizon
    following = rhythm.ends_covering(reference - 1e-6, reference)[0]
    if following != reference:
        raise InputError(
            f"{timeline.date_of(reference):%A %Y-%m-%d} is not the last day of a {rhythm.unit} of the "
            f"forecast. The next such day is {timeline.date_of(following):%A %Y-%m-%d}.",
            "Give the round's own date, and not its deadline. If that is right, check `data.dated_by`.",
            key=(*_KEY, "reference_date"),
        )
    if reference < plan.window.last - rhythm.spacing:
        raise InputError(
            "the fit has rows long after the reference date.", "Check `due`.", key=(*_KEY, "due")
        )
    number = round((reference - rhythm.anchor) / rhythm.spacing)
    most = len(rhythm.ends_between(reference, forecast_end(plan, reference)))
    if horizon is None and plan.model.timeline.duration == reference:
        most = 0
    horizons = horizons_of(task, None if horizon is None else most) if task else range(most + 1)
    ends = rhythm.ends(number + np.array(horizons, np.float64))
    return dict(zip(horizons, ends.tolist(), strict=True))


def _places(spec: HubSpec, plan: FitPlan, series: str) -> list[Place]:
    strata = plan.model.strata
    dims, names = strata.series.get(series, ()), [own.name for own in strata.dimensions]
    location = spec.location or ("location" if "location" in names else None)
    by = next((own for own in dims if own.name == location), None)
    if by is None and (spec.total or location in names):
        raise InputError(
            f"{series} does not differ by {location if location in names else 'a location'}.",
            "Name one of its dimensions as `location`; or give the place's code there, and no `total`.",
        )
    for own in dims:
        if own != by and own.name in (*TASK_COLUMNS, *OUTPUT_COLUMNS):
            raise InputError(
                f"a hub's file has a column called {own.name}.", "Rename that dimension."
            )
    if by and spec.total in by.labels:
        raise InputError(
            f"{spec.total} is one of the labels of {by.name}, so its count would be in the sum twice.",
            f"Leave it out of the dimension and of the data, with `except: {{COLUMN: {spec.total}}}`.",
            key=(*_KEY, "total"),
        )
    places, totals = [], dict[tuple[tuple[str, str], ...], list[str]]()
    for element, labels in zip(element_names(series, dims), strata_of(dims), strict=True):
        others = {own.name: label for own, label in zip(dims, labels, strict=True)}
        code = others.pop(by.name) if by else spec.location or plan.config.name
        places.append(Place({"location": code} | others, [element]))
        totals.setdefault(tuple(others.items()), []).append(element)
    if spec.total:
        _check_total(plan, series)
        places += [
            Place({"location": spec.total} | dict(others), members, is_total=True)
            for others, members in totals.items()
        ]
    return places


def _check_total(plan: FitPlan, series: str) -> None:
    first = plan.model.strata.series_names(series)[0]
    distribution = plan.binding.distributions[first]
    if not (first in plan.counted or (distribution and distribution.family.is_discrete)):
        raise InputError(
            f"{series} is no count, so its strata do not add up.",
            "Remove this.",
            key=(*_KEY, "total"),
        )
