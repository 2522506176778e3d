"""A model's dimensions and inputs in words, so that `epi check` shows how they were understood."""

from collections import defaultdict

import numpy as np

from epi_cli.data.inputs.records import Input, Inputs
from epi_cli.errors import listing
from epi_cli.model.structure import EventKind, Model
from epi_cli.spec.dimensions import base_name, by_base_name, dimension_names, strata_of
from epi_cli.spec.timeline import Timeline
from epi_cli.spec.tree import Number

MAX_LISTED = 6


def describe_dimensions(model: Model) -> list[str]:
    lines = [
        f"{dim.name}: {len(dim)} label(s), {listing(dim.labels)}" for dim in model.strata.dimensions
    ]
    counts = f"{len(model.compartments):,} compartments and {len(model.transitions):,} transitions in all"
    return [*lines, counts] if model.strata else lines


def describe_start(model: Model) -> list[str]:
    """The totals over the strata, since a value without a dimension applies to each of them."""
    if model.endemic:
        return ["the equilibrium with infection, under the rates that hold then"]
    if not model.strata:
        return []
    totals: dict[str, float] = defaultdict(float)
    for name, tree in zip(model.compartments, model.initial, strict=True):
        totals[base_name(name)] += tree.value if isinstance(tree, Number) else np.nan
    lines = [] if model.population is None else [f"N: {model.population:,.10g} in all strata"]
    lines += [f"{name}: {total:,.10g} in all strata" for name, total in totals.items() if total > 0]
    lines += [
        f"{name}: estimated, and given for each of its {len(members):,} strata"
        for name, members in list(by_base_name(model.compartments).items())[1:]
        if np.isnan(totals[name])
    ]
    arrivals: dict[tuple[str, float], float] = defaultdict(float)
    for event in [event for event in model.events if event.kind is EventKind.COUNT]:
        count = event.amount.value if isinstance(event.amount, Number) else np.nan
        targets = dict.fromkeys(base_name(model.compartments[target]) for target in event.targets)
        arrivals[" and ".join(targets), event.time] += count
    return lines + [
        f"then {count:,.10g} in all strata enter {name} on {model.timeline.label(time)}"
        for (name, time), count in arrivals.items()
        if count > 0
    ]


def describe_inputs(inputs: Inputs, timeline: Timeline) -> list[str]:
    return [f"{name}: {_described(given, timeline)}" for name, given in inputs.by_name.items()]


def _described(given: Input, timeline: Timeline) -> str:
    values = given.values
    span = f"{values.min():.6g} to {values.max():.6g}"
    if given.is_matrix:
        sums = values.reshape(len(given.dims[0]), -1).sum(axis=1)
        return f"a matrix by {given.dims[0].name}, whose rows add up to {_each(given, sums, 1)}"
    by = f"by {dimension_names(given.dims)}, " if given.dims else ""
    if given.schedule is None:
        total = f"; sum {values.sum():,.10g}" if given.dims else ""
        return f"{by}{_each(given, values[0], len(given.dims))}{total}"
    first, last = (timeline.label(day) for day in np.maximum(given.schedule.knots[[0, -1]], 0))
    verb = (
        "holds from the end of" if given.schedule.shape == "steps" else "is reached at the end of"
    )
    return (
        f"{by}{len(values)} values in time, {span}; the first {verb} {first}, and the last {last}"
    )


def _each(given: Input, values: np.ndarray, axes: int) -> str:
    """A few values with their labels, or the range of many."""
    if len(values) > MAX_LISTED:
        return f"{values.min():,.10g} to {values.max():,.10g}"
    pairs = zip(strata_of(given.dims[:axes]), values, strict=True)
    return ", ".join(
        f"{value:,.8g}" + f" ({', '.join(labels)})" * bool(labels) for labels, value in pairs
    )
