"""Which rows a hub's file will have. All of this is settled and checked before any fit."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import date

import numpy as np

from epi_cli.analysis.scores import HUB_LEVELS
from epi_cli.arrays import Floats
from epi_cli.data.hub_tasks import HubTasks, ModelTask, read_tasks
from epi_cli.data.periods.reporting_intervals import Days, Months, ReportingInterval, calendar_weeks
from epi_cli.errors import InputError, listing, suggest
from epi_cli.forecasting.forecast import day_of_forecast, forecast_end, reporting_intervals_of
from epi_cli.hubs.layout import OUTPUT_COLUMNS, TASK_COLUMNS
from epi_cli.hubs.rules import QUANTILE, check_tasks, horizons_of, levels_of, task_of
from epi_cli.inference.plan import FitPlan
from epi_cli.lazy import pd
from epi_cli.progress import Progress
from epi_cli.spec.config import at_key
from epi_cli.spec.dimensions import element_names, strata_of
from epi_cli.spec.schema.predict import HubSpec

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
    interval: ReportingInterval
    summed_days: int | None
    """The days in each sum: 7 for daily counts that are sent by week, and otherwise None."""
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

    @property
    def first(self) -> float:
        """The end of the earliest period that is asked for."""
        return min(
            (end for target in self.targets for end in target.ends.values()), default=self.end
        )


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
        if len({target.name for target in targets}) < len(targets):
            raise InputError(
                "two series have one target.", "Give each its own.", key=(*_KEY, "targets")
            )
        if len({tuple(target.places[0].labels) for target in targets}) > 1:
            raise InputError(
                "the series differ in their dimensions, and a hub's file has one set of columns.",
                "Choose alike ones under `predict.series`.",
            )
        if spec.reference_date is not None:
            end = max(max(target.ends.values()) for target in targets)
        if tasks:
            rows = [task_rows(plan, target, target.places) for target in targets]
            check_tasks(pd.concat(rows), tasks, progress)
        for target in targets:
            _refuse_partial_total(target, spec)
    return HubPlan(spec, targets, end)


def _refuse_partial_total(target: Target, spec: HubSpec) -> None:
    codes = {place.labels["location"]: place.is_total for place in target.places}
    allowed = target.task.allowed("location") if target.task else []
    totals = [code for code, is_total in codes.items() if is_total]
    if totals and (
        lacking := [code for code in allowed if code not in (*codes, *spec.not_in_total)]
    ):
        raise InputError(
            f"{totals[0]} would be the sum of {len(codes) - 1} location(s), and leave out the hub's "
            f"{listing(lacking, 6)}.",
            "If those are part of it, add them to the data, or remove this key. If they are not, list "
            "them under `predict.hub.not_in_total`.",
            key=(*_KEY, "total"),
        )


def task_rows(plan: FitPlan, target: Target, places: list[Place]) -> pd.DataFrame:
    """A row for each place and horizon of one target, in the columns that come before the output's."""
    date_of = plan.model.timeline.date_of
    columns = {
        "reference_date": date_of(target.reference).isoformat(),
        "target": target.name,
        "horizon": list(target.ends) * len(places),
        "target_end_date": [date_of(end).isoformat() for end in target.ends.values()] * len(places),
    }
    labels = {
        name: [place.labels[name] for place in places for _ in target.ends]
        for name in places[0].labels
    }
    return pd.DataFrame(columns | labels)


def _target(
    spec: HubSpec,
    plan: FitPlan,
    series: str,
    end: float,
    tasks: HubTasks | None,
    progress: Progress,
) -> Target:
    members, intervals = plan.model.strata.series_names(series), reporting_intervals_of(plan)
    reported = intervals[members[0]]
    if any(intervals[name] != reported for name in members):
        raise InputError(
            f"the strata of {series} differ in their periods.", "Give all of them the same ones."
        )
    _check_periods(spec, plan, series, reported, progress)
    interval = calendar_weeks("mmwr", plan.model.timeline) if spec.weekly else reported
    is_daily = isinstance(reported, Days) and reported.length == reported.every == 1
    name, task, reference = spec.targets.get(series, series), None, _reference(spec, plan, interval)
    if isinstance(spec.reference_date, date):
        task = task_of(name, series, tasks.round_on(spec.reference_date)) if tasks else None
        is_over = (
            plan.config.spec.predict.horizon is None and plan.model.timeline.duration == reference
        )
        ends = _ends(
            plan, interval, reference, reference if is_over else forecast_end(plan, reference), task
        )
    else:
        last = plan.window.last
        if spec.weekly and end < interval.ends_covering(last, last)[0]:
            raise InputError(
                "the forecast ends before the next Saturday.", "Lengthen `predict.horizon`."
            )
        ends = _ends(plan, interval, reference, reported.ends_covering(last, end)[-1], None)
        # No hub asks for this round, so a period that is over and complete is left out.
        reported_to = plan.binding.dataset.observations[members[0]].reported_to
        known_to = min(last, reported_to) if plan.completeness else last
        ends = {horizon: day for horizon, day in ends.items() if day > known_to}
    return Target(
        name=name,
        interval=interval,
        summed_days=7
        if spec.weekly and is_daily and plan.outputs[members[0]].adds_over_time
        else None,
        reference=reference,
        ends=ends,
        places=_places(spec, plan, series),
        levels=levels_of(task) if task and QUANTILE in task.output_type else HUB_LEVELS,
        task=task,
    )


def _check_periods(
    spec: HubSpec, plan: FitPlan, series: str, interval: ReportingInterval, progress: Progress
) -> None:
    timeline = plan.model.timeline
    is_calendar = isinstance(interval, Months) or interval.spacing in (1, 7)
    if not isinstance(timeline.start, date) or not is_calendar or plan.window.last % 1:
        raise InputError(
            "the hub format needs data by day, week, month or year, with dates.",
            "Give `time.start` as a date, and rows for such periods.",
        )
    last = timeline.date_of(interval.anchor)
    is_other_week = interval.spacing == 7 and last.weekday() != _SATURDAY
    periods = f"weeks that end on {last:%A}s" if is_other_week else f"{interval.unit}s"
    if spec.weekly and (is_other_week or interval.spacing > 7):
        raise InputError(
            f"this asks for weeks that end on Saturdays, but {series} comes in {periods}.",
            "Remove it, to keep the data's own periods.",
            key=(*_KEY, "weekly"),
        )
    first = plan.model.strata.series_names(series)[0]
    if spec.weekly and interval.spacing == 1 and not plan.outputs[first].adds_over_time:
        progress.note(
            "hub-level",
            f"{series} counts no events, so hub.csv has its value on each Saturday and no weekly sum.",
        )
    if is_other_week and spec.tasks is None:
        progress.warn(
            "hub-weekday", f"hub.csv has {series} in {periods}. US hubs take only Saturdays."
        )


def _reference(spec: HubSpec, plan: FitPlan, interval: ReportingInterval) -> float:
    """The end of the period of horizon 0. By default that is the one in which the forecast is made."""
    timeline = plan.model.timeline
    day = (
        day_of_forecast(plan) if spec.reference_date is None else timeline.day(spec.reference_date)
    )
    reference = float(interval.ends_covering(day - 1e-6, day)[0])
    if spec.reference_date is not None and reference != day:
        raise InputError(
            f"{timeline.date_of(day):%A %Y-%m-%d} is not the last day of a {interval.unit} of the "
            f"forecast. The next such day is {timeline.date_of(reference):%A %Y-%m-%d}.",
            "Give the round's own date, and not its deadline. If that is right, check `data.dated_by`.",
            key=(*_KEY, "reference_date"),
        )
    if reference < plan.window.last - interval.spacing:
        raise InputError(
            "the fit has rows long after the reference date.", "Check `due`.", key=(*_KEY, "due")
        )
    return reference


def _ends(
    plan: FitPlan, interval: ReportingInterval, reference: float, end: float, task: ModelTask | None
) -> dict[int, float]:
    """The end of each horizon's period: those up to day `end`, or those that a hub's task has."""
    most = len(interval.ends_between(reference - 1e-6, end)) - 1
    is_limited = plan.config.spec.predict.horizon is not None
    horizons = (
        horizons_of(task, interval.spacing, most if is_limited else None)
        if task
        else range(most + 1)
    )
    number = round((reference - interval.anchor) / interval.spacing)
    ends = interval.ends(number + np.array(horizons, np.float64))
    return dict(zip(horizons, ends.tolist(), strict=True))


def _places(spec: HubSpec, plan: FitPlan, series: str) -> list[Place]:
    strata = plan.model.strata
    dims, names = strata.series.get(series, ()), [dim.name for dim in strata.dimensions]
    location = spec.location or ("location" if "location" in names else None)
    by = next((dim for dim in dims if dim.name == location), None)
    if by is None and (spec.total or location in names):
        raise InputError(
            f"{series} does not differ by {location if location in names else 'a location'}.",
            "Name one of its dimensions as `location`; or give the place's code there, and no `total`.",
        )
    for dim in dims:
        if dim != by and dim.name in (*TASK_COLUMNS, *OUTPUT_COLUMNS):
            raise InputError(
                f"a hub's file has a column called {dim.name}.", "Rename that dimension."
            )
    if by and spec.total in by.labels:
        raise InputError(
            f"{spec.total} is one of the labels of {by.name}, so its count would be in the sum twice.",
            f"Leave it out of the dimension and of the data, with `except: {{COLUMN: {spec.total}}}`.",
            key=(*_KEY, "total"),
        )
    places, totals = [], dict[tuple[tuple[str, str], ...], list[str]]()
    for element, labels in zip(element_names(series, dims), strata_of(dims), strict=True):
        others = {dim.name: label for dim, label in zip(dims, labels, strict=True)}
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
    if not all(plan.outputs[name].has_total for name in plan.model.strata.series_names(series)):
        raise InputError(
            f"{series} is no count, so its strata do not add up.",
            "Remove this. To forecast the whole, add its own rows to the data as one more location.",
            key=(*_KEY, "total"),
        )
