"""What each set of a target's rows is about: a location, and a label in each further column."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from epi_cli.data.hub_tasks import SCENARIO, ModelTask, Round
from epi_cli.data.series.rows import TOTAL_WORDS
from epi_cli.data.strata.labels import OLD_AGE
from epi_cli.data.tables.ages import Ages, ages_of
from epi_cli.data.tables.table import loosely
from epi_cli.errors import InputError, listing, quoted, suggest
from epi_cli.hubs.formulas import Formula
from epi_cli.hubs.layout import NO_ID, OUTPUT_COLUMNS, TASK_COLUMNS
from epi_cli.inference.plan import FitPlan
from epi_cli.model.changes import BASE_SCENARIO
from epi_cli.progress import Progress
from epi_cli.spec.dimensions import Dimension, count_of, strata_of
from epi_cli.spec.schema.predict import HubSpec

_KEY = ("predict", "hub")
NO_ONE_IS_OLDER = 100


@dataclass(frozen=True)
class Place:
    labels: dict[str, str]
    """Its location, and its label in each other column."""
    strata: list[int]
    """The numbers of the strata that it adds up."""
    is_total: bool = False
    scenario: str = BASE_SCENARIO


def is_everyone(label: str) -> bool:
    """Whether a label stands for the whole population, as the ages `0-130` do."""
    ages = ages_of(label)
    is_all_ages = ages is not None and ages.low == 0 and ages.high >= OLD_AGE
    return is_all_ages or loosely(label) in (*TOTAL_WORDS, "all", "overall")


def adds_up(plan: FitPlan, formula: Formula) -> bool:
    """Whether a sum over strata means anything, as it does for counts and not for shares."""
    members = [name for series in formula.series for name in plan.model.strata.series_names(series)]
    outcomes = [outcome for outcome in plan.model.outcomes if outcome.name in formula.outcomes]
    return all(plan.outputs[name].has_total for name in members) and all(
        outcome.total is not None for outcome in outcomes
    )


def places_of(
    spec: HubSpec, plan: FitPlan, key: str, formula: Formula, rules: Round | None
) -> list[Place]:
    """A target's strata, and then their totals over the locations and over the hub's wider ages."""
    by = _location_dimension(spec, plan, key, formula)
    places = []
    for number, labels in enumerate(strata_of(formula.dims)):
        others = {dim.name: label for dim, label in zip(formula.dims, labels, strict=True)}
        code = others.pop(by.name) if by else spec.total or spec.location or plan.config.name
        places.append(Place({"location": code} | others, [number]))
    if not adds_up(plan, formula):
        return [place for place in places if _is_seen(plan, formula, place)]
    if by and spec.total:
        places += _sums(places, "location", spec.total, by.labels)
    for dim in [dim for dim in formula.dims if dim != by]:
        for label in rules.allowed(dim.name) if rules else ():
            if label not in dim.labels:
                places += _sums(places, dim.name, label, _bands_of(label, dim))
    # Any other outcome than a count has a value in each stratum and one for them all, and no more.
    if any(each.kind != "count" for each in plan.model.outcomes if each.name in formula.outcomes):
        return [place for place in places if len(place.strata) in (1, count_of(formula.dims))]
    return places


def _sums(places: list[Place], column: str, label: str, parts: Sequence[str]) -> list[Place]:
    """The totals, under one label, of the places that have some labels in a column."""
    sums = dict[tuple[tuple[str, str], ...], list[int]]()
    for place in places:
        if place.labels[column] in parts:
            sums.setdefault(tuple((place.labels | {column: label}).items()), []).extend(
                place.strata
            )
    return [Place(dict(labels), strata, is_total=True) for labels, strata in sums.items()]


def _is_seen(plan: FitPlan, formula: Formula, place: Place) -> bool:
    """Whether a stratum has any data. One that never reports a share or a rate is left out."""
    names = [plan.model.strata.series_names(series)[place.strata[0]] for series in formula.series]
    observations = plan.binding.dataset.observations
    return all(
        name in plan.model.share_series or observations[name].is_present.any() for name in names
    )


def _location_dimension(
    spec: HubSpec, plan: FitPlan, key: str, formula: Formula
) -> Dimension | None:
    names = [dim.name for dim in plan.model.strata.dimensions]
    location = spec.location or ("location" if "location" in names else None)
    by = next((dim for dim in formula.dims if dim.name == location), None)
    # In a model of many locations, a series without them is that of their total.
    if by is None and bool(spec.total) != (location in names):
        raise InputError(
            f"{key} does not differ by {location if location in names else 'a location'}.",
            "Name one of its dimensions as `location`, and give the code of them all as `total`. Or give "
            "the place's code as `location`, and no `total`.",
        )
    for dim in formula.dims:
        if dim != by and dim.name in (*TASK_COLUMNS, *OUTPUT_COLUMNS, SCENARIO):
            raise InputError(
                f"a hub's file has a column called {dim.name}.", "Rename that dimension."
            )
    if by and spec.total in by.labels:
        raise InputError(
            f"{spec.total} is one of the labels of {by.name}, so its count would be in the sum twice.",
            f"Leave it out of the dimension and of the data, with `except: {{COLUMN: {spec.total}}}`.",
            key=(*_KEY, "total"),
        )
    return by


def _open_ended(label: str) -> Ages | None:
    """The ages that a label names. `65-130` is `65+`."""
    if is_everyone(label):
        return Ages(0.0, math.inf)
    ages = ages_of(label)
    return ages._replace(high=math.inf) if ages and ages.high >= NO_ONE_IS_OLDER else ages


def _bands_of(label: str, dim: Dimension) -> list[str]:
    """A dimension's labels that make up just the ages of another label, if any do."""
    wanted, bands = _open_ended(label), {each: _open_ended(each) for each in dim.labels}
    if wanted is None:
        return []
    chosen, age = [], wanted.low
    while age < wanted.high:
        following = {
            each: ages.high
            for each, ages in bands.items()
            if ages and ages.low == age and ages.high <= wanted.high
        }
        if not following:
            return []
        chosen.append(max(following, key=following.__getitem__))
        age = following[chosen[-1]]
    return chosen


def shared_out(places: list[Place], tasks: list[ModelTask]) -> list[tuple[ModelTask, list[Place]]]:
    """The places that each task takes. The first gets any others too, and is checked against them.

    But strata are not missed if a task takes a total of theirs: of wider ages, or as its only location.
    """
    by_task = [
        [
            place
            for place in places
            if all(label in task.allowed(name) for name, label in place.labels.items())
        ]
        for task in tasks
    ]
    covered = {
        (stratum, None if len(task.allowed("location")) == 1 else place.labels["location"])
        for task, taken in zip(tasks, by_task, strict=True)
        for place in taken
        for stratum in place.strata
    }
    by_task[0] += [
        place
        for place in places
        if not all({(at, None), (at, place.labels["location"])} & covered for at in place.strata)
    ]
    return [(task, taken) for task, taken in zip(tasks, by_task, strict=True) if taken]


def with_hub_columns(
    places: list[Place],
    spec: HubSpec,
    plan: FitPlan,
    task: ModelTask,
    rules: Round,
    progress: Progress,
) -> list[Place]:
    """The places in each of a task's scenarios, with a label in any column that is no dimension."""
    fixed = {}
    for column in [name for name in rules.titles if name not in (*TASK_COLUMNS, *places[0].labels)]:
        allowed = task.allowed(column)
        is_constant = len(allowed) == 1 and ages_of(allowed[0]) is None
        everyone = allowed if is_constant else list(filter(is_everyone, allowed))
        if not allowed:
            fixed[column] = NO_ID
        elif everyone and column != SCENARIO:
            fixed[column] = everyone[0]
            progress.note(
                "hub-column",
                f"The hub's {column} is no dimension of the forecast, so it is {quoted(everyone[0])} in "
                "each row.",
            )
    by_scenario = {BASE_SCENARIO: fixed}
    if task.allowed(SCENARIO):
        ids = _scenario_ids(spec, plan, task, rules)
        by_scenario = {name: fixed | {SCENARIO: label} for name, label in ids.items()}
    return [
        Place(place.labels | labels, place.strata, place.is_total, scenario)
        for scenario, labels in by_scenario.items()
        for place in places
    ]


def _scenario_ids(spec: HubSpec, plan: FitPlan, task: ModelTask, rules: Round) -> dict[str, str]:
    """The hub's id for each of the config's scenarios that a task takes."""
    names, key = [BASE_SCENARIO, *plan.config.spec.scenarios], (*_KEY, "scenarios")
    for name, label in spec.scenarios.items():
        if name not in names:
            raise InputError(
                "that is no scenario.", suggest(name, names, "They are"), key=(*key, name)
            )
        if label not in rules.allowed(SCENARIO):
            remedy = suggest(label, rules.allowed(SCENARIO), "It takes")
            raise InputError(f"the hub has no scenario {quoted(label)}.", remedy, key=(*key, name))
    labels = {name: spec.scenarios.get(name, name) for name in names}
    labels = {name: label for name, label in labels.items() if label in task.allowed(SCENARIO)}
    if not labels or len({*labels.values()}) < len(labels):
        raise InputError(
            f"the hub's scenarios are {listing(task.allowed(SCENARIO))}, and each needs one of the "
            "config's.",
            "Give each of those its id here.",
            key=key,
        )
    return labels


def refuse_partial_total(
    spec: HubSpec, formula: Formula, places: list[Place], task: ModelTask
) -> None:
    by_name = {dim.name: dim.labels for dim in formula.dims}
    codes = by_name.get(spec.location or "location")
    if codes is None or not any(place.labels["location"] == spec.total for place in places):
        return
    accounted_for = (*codes, spec.total, *spec.not_in_total)
    if lacking := [code for code in task.allowed("location") if code not in accounted_for]:
        raise InputError(
            f"{spec.total} would be the sum of {len(codes)} location(s), and leave out the hub's "
            f"{listing(lacking, 6)}.",
            "If those are part of it, add them to the data, or remove this key. If they are not, list "
            "them under `predict.hub.not_in_total`.",
            key=(*_KEY, "total"),
        )
