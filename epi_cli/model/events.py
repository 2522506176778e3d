"""Events: people who move at set times, by an introduction, a pulse or a phase's restart."""

from bisect import bisect_right
from collections.abc import Iterable, Iterator
from dataclasses import replace
from datetime import date

import numpy as np

from epi_cli.data.dataset import Dataset
from epi_cli.data.periods.reporting_intervals import Days, Months, ReportingInterval
from epi_cli.errors import InputError, suggest
from epi_cli.model.reach import Reach
from epi_cli.model.resolving.scope import Scope
from epi_cli.model.strata.indexing import refuse_leftover
from epi_cli.model.structure import Event, EventKind, Model, Move
from epi_cli.spec.broadcasting import elements, spread
from epi_cli.spec.config import at_key
from epi_cli.spec.dimensions import Dims, dimension_names
from epi_cli.spec.evaluate import evaluate
from epi_cli.spec.schema.model import IntroductionSpec
from epi_cli.spec.timeline import UNITS
from epi_cli.spec.tree import Name, Node, Number, Piecewise, is_number, names_in, rewriter, walk

MAX_REPEATS = 5000


def _in_order(events: Iterable[Event]) -> tuple[Event, ...]:
    return tuple(sorted(events, key=lambda event: event.time))


def read_introductions(scope: Scope) -> tuple[Event, ...]:
    """An event for each introduction, stratum and time. The variants' follow the config's."""
    events: list[Event] = []
    for index, written in enumerate(scope.spec.introductions):
        is_listed = index < len(scope.copies.written.introductions)
        with at_key(*(("introductions", index) if is_listed else ("variants",))):
            events += _events_of(written, scope)
    return _in_order(events)


def _events_of(written: IntroductionSpec, scope: Scope) -> Iterator[Event]:
    copies, families = scope.copies, scope.families
    source = written.source or copies.written.model.compartments[0]
    in_time = scope.read(written.share or written.count, Reach.TIME)
    amounts = {time: _at(time, in_time) for time in _times(written, scope)}
    for amount in dict.fromkeys(amounts.values()):
        dims = _checked_dimensions(written, source, amount, scope)
    kind = EventKind.SHARE if written.share else EventKind.COUNT
    members = {
        name: families.compartment(name).members(dims).tolist()
        for name in (*copies.of(source), *copies.of(written.to))
    }
    for time, amount in amounts.items():
        routes = {name: copies.entries(written.to, time, name) for name in copies.of(source)}
        for stratum, value in enumerate(elements(amount, dims)):
            if not (dims and isinstance(value, Number) and value.value == 0):
                moves = (
                    Move(members[name][stratum], tuple(members[to][stratum] for to in targets))
                    for name, targets in routes.items()
                )
                yield Event(time=time, kind=kind, amount=value, moves=tuple(moves))


def _at(time: float, tree: Node) -> Node:
    """A tree's value at one time. A constant stays the same object, which keeps it to one slot."""

    def replacement(node: Node) -> Node | None:
        if isinstance(node, Piecewise):
            return spread(node.arguments[bisect_right(node.breaks, time)], node.dims)
        if isinstance(node, Name) and node.name == "t":
            return Number(time)
        is_constant = "t" not in names_in(node) and not any(
            isinstance(n, Piecewise) for n in walk(node)
        )
        return node if is_constant else None

    return rewriter(replacement)(tree)


def _checked_dimensions(written: IntroductionSpec, left: str, amount: Node, scope: Scope) -> Dims:
    """The dimensions of an introduction, once it is found to be possible. `left` is its source."""
    sources, targets = scope.copies.of(left), scope.copies.of(written.to)
    source, target = map(scope.families.compartment, (sources[0], targets[0]))
    if {*sources} & {*targets} or (is_number(amount) and evaluate(amount).min() < 0):
        raise InputError(
            f"the introduction into {written.to} cannot be made.",
            f"It needs a {'share' if written.share else 'count'} of 0 or more, and a compartment other "
            f"than {left}.",
        )
    if written.share and is_number(amount) and evaluate(amount).max() > 1:
        raise InputError("a share is at most 1.", "Write 80% as 0.8; or give a `count`.")
    if lacking := [dimension for dimension in source.dims if dimension not in target.dims]:
        raise InputError(
            f"this takes from {left}, which differs by {dimension_names(lacking)}, "
            f"but {written.to} does not.",
            f"Under `from`, name a compartment that has the dimensions of {written.to}.",
        )
    if written.share and source.dims != target.dims:
        raise InputError(
            f"{left} lacks a dimension of {written.to}, so it is unclear where its share goes.",
            "Give a `count` for each stratum.",
        )
    refuse_leftover(amount, target.dims, written.to)
    return target.dims


def _times(written: IntroductionSpec, scope: Scope) -> list[float]:
    """The first time, and any repeats up to the end. With dates, months and years are true ones."""
    first, every, timeline = scope.timeline.day(written.at), written.every, scope.timeline
    if first < 0:
        raise InputError(
            f"the introduction into {written.to} cannot be made before `time.start`.",
            "Under `at`, give its first time from the start on.",
        )
    if every is None:
        return [first]
    days = UNITS[every] if isinstance(every, str) else every
    if (scope.end - first) / days > MAX_REPEATS:
        raise InputError(
            f"that repeats it more than {MAX_REPEATS:,} times.", "Make it a transition."
        )
    interval: ReportingInterval = Days(first, days, days)
    if every in ("month", "year") and isinstance(timeline.start, date):
        interval = Months(first, 1 if every == "month" else 12, timeline)
    elif months := timeline.months_in(days):
        interval = Months(first, months, timeline)
    return list(np.append(first, interval.ends_between(first, scope.end)).tolist())


def _compartment_names(model: Model) -> list[str]:
    """Each compartment, and each name for a sum of them."""
    sums = [
        name for name in model.spec.model.parts if model.copies.of(name)[0] in model.compartments
    ]
    return [*model.spec.model.compartments, *sums]


def restart_series(model: Model, phase: str, dataset: Dataset) -> dict[str, str]:
    """For each compartment that the phase sets, the series that it is set from."""
    restart = model.spec.phases[phase].restart
    if isinstance(restart, dict):
        return restart
    return {name: name for name in _compartment_names(model) if restart and name in dataset.series}


def with_restarts(model: Model, dataset: Dataset) -> Model:
    """The model with an event for each compartment that a phase sets from the data."""
    events = list(model.events)
    for phase, day in model.phases.items():
        if model.spec.phases[phase].restart and day <= dataset.last:
            with at_key("phases", phase, "restart"):
                if model.strata:
                    raise InputError(
                        "a restart sets single compartments, so it takes no dimensions.",
                        "Remove it, and fit the phase by itself with `time.start` and `initial`.",
                    )
                counts = _restart_counts(model, restart_series(model, phase, dataset), dataset, day)
            # The first compartment makes up for the others, so it goes last.
            for members in sorted(counts, reverse=True):
                moves = tuple(Move(member, () if 0 in members else (0,)) for member in members)
                amount = Number(counts[members])
                events.append(Event(time=day, kind=EventKind.RESTART, amount=amount, moves=moves))
    return replace(model, events=_in_order(events))


def _restart_counts(
    model: Model, series: dict[str, str], dataset: Dataset, day: float
) -> dict[tuple[int, ...], float]:
    """The count that the copies of each compartment are to add up to, by their positions."""
    if not series:
        raise InputError(
            "no series is named after a compartment.", "Map them: `restart: {I: my_series}`."
        )
    counts = {}
    for compartment, name in series.items():
        for given, known, kind in (
            (compartment, _compartment_names(model), "compartment"),
            (name, dataset.series, "series"),
        ):
            if given not in known:
                raise InputError(f"there is no {kind} {given}.", suggest(given, known, "There are"))
        value = dataset.series[name][dataset.times == day]
        if not np.all(value >= 0) or not value.size:
            raise InputError(
                f"{name} has no count of 0 or more on {model.timeline.label(day)}.",
                "Start the phase on a day that has one.",
            )
        counts[tuple(map(model.compartments.index, model.copies.of(compartment)))] = value.item()
    if model.population is not None and sum(counts.values()) > model.population * (1 + 1e-9):
        raise InputError("those series add up to more than the population.", "Check `population`.")
    members = sorted(member for each in counts for member in each)
    if model.population is not None and members == list(range(1, len(model.compartments))):
        counts[0,] = model.population - sum(counts.values())
    return counts
