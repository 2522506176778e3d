"""Which rows a hub's file will have. All of this is settled and checked before any fit."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date

import numpy as np

from epi_cli.analysis.scores import HUB_LEVELS
from epi_cli.arrays import Floats
from epi_cli.data.dataset import Observations
from epi_cli.data.hub_tasks import SCENARIO, ModelTask, Round, read_tasks
from epi_cli.errors import InputError, listing
from epi_cli.forecasting.forecast import day_of_forecast, forecast_end
from epi_cli.hubs.calendar import (
    Calendar,
    calendar_of,
    horizons_to_write,
    refuse_weeks_of_shares,
    season_of,
)
from epi_cli.hubs.formulas import Formula, Periods, formula_of
from epi_cli.hubs.history import rows_before_span
from epi_cli.hubs.layout import NO_ID
from epi_cli.hubs.places import (
    Place,
    adds_up,
    places_of,
    refuse_partial_total,
    shared_out,
    with_hub_columns,
)
from epi_cli.hubs.rules import (
    QUANTILE,
    check_tasks,
    dates_listed,
    levels_of,
    output_types,
    tasks_of,
)
from epi_cli.inference.plan import FitPlan
from epi_cli.lazy import pd
from epi_cli.progress import Progress
from epi_cli.spec.config import at_key
from epi_cli.spec.dimensions import by_base_name
from epi_cli.spec.schema.predict import HubSpec

_KEY = ("predict", "hub")


@dataclass(frozen=True, kw_only=True)
class Target:
    """One of the config's targets, as one of the hub's tasks takes it."""

    key: str
    name: str
    formula: Formula
    calendar: Calendar
    horizons: list[int]
    """Those to write. A target of the whole season has none."""
    season: range
    """The horizons of the season, if the formula needs them."""
    places: list[Place]
    outputs: list[str]
    task: ModelTask | None
    rules: Round | None

    @property
    def ends(self) -> Floats:
        return self.calendar.ends(self.horizons)

    @property
    def levels(self) -> Floats:
        return levels_of(self.task) if self.task and QUANTILE in self.outputs else HUB_LEVELS

    @property
    def periods(self) -> Periods:
        """All the periods that the formula reads, and two before them, from which to bridge a gap."""
        read = [*self.horizons, *self.season, *self.formula.named_horizons]
        if read and not self.formula.is_plain:
            read.append(min(read) - 2)
        horizons = range(min(read, default=0), max(read, default=-1) + 1)
        return Periods(
            horizons=np.array(horizons, np.int64),
            ends=self.calendar.ends(horizons),
            is_in_season=np.isin(horizons, self.season),
            first_horizon=min(self.horizons or self.season, default=0),
        )


@dataclass(frozen=True)
class HubPlan:
    spec: HubSpec
    targets: list[Target]
    end: float
    """The day up to which to forecast."""
    earlier: dict[str, Observations]
    """The rows from before the fit's span that a season takes in."""

    @property
    def first(self) -> float:
        """The end of the earliest period that is asked for."""
        return min(
            (end for target in self.targets for end in target.periods.ends), default=self.end
        )

    @property
    def has_scenarios(self) -> bool:
        return any(target.task and target.task.allowed(SCENARIO) for target in self.targets)


def plan_hub(
    plan: FitPlan, series: list[str], progress: Progress, end: float | None = None
) -> HubPlan | None:
    """The hub's file of these series, if the config asks for one. `end` is that of a plain forecast."""
    config, spec = plan.config, plan.config.spec.predict.hub_settings
    if spec is None:
        return None
    with config.locating(), at_key(*_KEY):
        if spec.reference_date is not None and config.spec.predict.cutoffs:
            raise InputError(
                "a round has its own cut-off, which is its deadline.",
                "Remove `predict.cutoffs`. For several rounds, use --backtest.",
            )
        end = forecast_end(plan, day_of_forecast(plan)) if end is None else end
        tasks, day = read_tasks(config), spec.reference_date
        rules = tasks.round_on(day) if tasks and isinstance(day, date) else None
        fitted = by_base_name(plan.binding.distributions)
        keys = [*series, *(key for key in spec.targets if key not in fitted)]
        formulas = {key: formula_of(key, spec.targets.get(key, key), plan) for key in keys}
        _check_total(spec, plan, formulas, progress)
        targets = [
            target
            for key, formula in formulas.items()
            for target in _targets(spec, plan, key, formula, end, rules, progress)
        ]
        _refuse_clashes(targets)
        if tasks:
            by_task = [
                (each.task, task_rows(plan, each, each.places)) for each in targets if each.task
            ]
            check_tasks(by_task, tasks, progress)
        for target in targets:
            if target.task:
                refuse_partial_total(spec, target.formula, target.places, target.task)
        if day is not None:
            end = max(_last_day(plan, target) for target in targets)
        wanted = [
            (each.formula.series, each.calendar.ends([*each.season, *each.formula.named_horizons]))
            for each in targets
        ]
        return HubPlan(spec, targets, end, rows_before_span(plan, wanted, progress))


def _last_day(plan: FitPlan, target: Target) -> float:
    """An outcome runs to the end of the forecast, which is the season's if the hub has one."""
    ends = target.periods.ends
    return float(ends[-1]) if len(ends) else forecast_end(plan, target.calendar.reference)


def _check_total(
    spec: HubSpec, plan: FitPlan, formulas: dict[str, Formula], progress: Progress
) -> None:
    without = [key for key, formula in formulas.items() if not adds_up(plan, formula)]
    if spec.total and len(without) == len(formulas):
        raise InputError(
            f"{without[0]} is no count, so its strata do not add up.",
            "Remove this. To forecast the whole, add its own rows to the data as one more location.",
            key=(*_KEY, "total"),
        )
    if spec.total and without:
        progress.note(
            "hub-no-total",
            f"The strata of {listing(without)} do not add up, so hub.csv has no {spec.total} for that.",
        )


def _refuse_clashes(targets: list[Target]) -> None:
    keys = {target.name: target.key for target in targets}
    if any(keys[target.name] != target.key for target in targets):
        raise InputError(
            "two series have one target.", "Give each its own.", key=(*_KEY, "targets")
        )
    if len({frozenset(target.places[0].labels) for target in targets}) > 1:
        raise InputError(
            "the series differ in their dimensions, and a hub's file has one set of columns.",
            "Choose alike ones under `predict.series`.",
        )


def task_rows(plan: FitPlan, target: Target, places: list[Place]) -> pd.DataFrame:
    """A row for each place and horizon of one target, in the columns that come before the output's."""
    date_of, is_by_horizon = plan.model.timeline.date_of, target.formula.is_by_horizon
    horizons = target.horizons if is_by_horizon else [NO_ID]
    dates = [date_of(end).isoformat() for end in target.ends] if is_by_horizon else [NO_ID]
    columns = {
        "reference_date": date_of(target.calendar.reference).isoformat(),
        "target": target.name,
        "horizon": horizons * len(places),
        "target_end_date": dates * len(places),
    }
    labels = {
        name: [place.labels[name] for place in places for _ in dates] for name in places[0].labels
    }
    return pd.DataFrame(columns | labels)


def _targets(
    spec: HubSpec,
    plan: FitPlan,
    key: str,
    formula: Formula,
    end: float,
    rules: Round | None,
    progress: Progress,
) -> Iterator[Target]:
    """One of the config's targets, for each of the hub's tasks that takes it."""
    calendar = calendar_of(spec, plan, formula.series, rules, progress)
    places = places_of(spec, plan, key, formula, rules)
    name, season = plan.config.spec.predict.target_names.get(key, key), range(0)
    by_task: list[tuple[ModelTask | None, list[Place]]] = [(None, places)]
    if rules:
        name, tasks = tasks_of(name, key, formula.is_by_horizon, rules)
        by_task = [
            (task, with_hub_columns(taken, spec, plan, task, rules, progress))
            for task, taken in shared_out(places, tasks)
        ]
        if formula.is_over_season or (formula.outcomes and (spec.season or dates_listed(rules))):
            season = season_of(spec, plan, calendar, rules)
    elif not formula.is_plain or "*" in name:
        raise InputError(
            "only the hub's tasks can say what to write for this.",
            "Set `predict.hub.tasks` to its tasks.json, and give a `reference_date`.",
            key=(*_KEY, "targets", key),
        )
    for task, taken in by_task:
        if task and spec.weekly:
            refuse_weeks_of_shares(plan, formula, task.units_of(name))
        horizons = horizons_to_write(spec, plan, calendar, formula, task, end)
        yield Target(
            key=key,
            name=name,
            formula=formula,
            calendar=calendar,
            horizons=horizons,
            season=season,
            places=taken,
            outputs=output_types(task, formula, spec.outputs, key),
            task=task,
            rules=rules,
        )
