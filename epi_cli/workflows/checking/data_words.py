"""The data in words: what was read, and how the model is set against it."""

from datetime import date

import numpy as np

from epi_cli.data.dataset import Dataset
from epi_cli.errors import listing
from epi_cli.model.structure import Model
from epi_cli.spec.dimensions import by_base_name
from epi_cli.spec.fields import read_date
from epi_cli.spec.parser import DATE, parse
from epi_cli.spec.schema.parameters import ShapeSpec
from epi_cli.spec.schema.root import Spec
from epi_cli.spec.tree import names_in

MAX_CHANGES = 12
MAX_SERIES = 25


def observed(spec: Spec) -> list[str]:
    """Each series' distribution, and what the model's names stand for there."""
    lines = [f"{name} ~ {text}" for name, text in spec.observe.items()]
    for name in dict.fromkeys(names_in(*map(parse, spec.observe.values()))):
        part = spec.model.parts_of(name)[0]
        if part in spec.model.transitions:
            lines.append(f"where {name} is the number of those events over a row's period")
        elif part in spec.model.compartments:
            lines.append(f"where {name} is the number in it at the end of a row's period")
    return lines


def rows(dataset: Dataset, model: Model) -> list[str]:
    first, last = (model.timeline.label(day) for day in dataset.times[[0, -1]])
    places = (place for series in dataset.observations.values() for place in series.places[:1])
    origins = listing(dict.fromkeys(place.rpartition(":")[0] for place in places))
    lines = [f"{len(dataset.times)} rows of {origins}, from {first} to {last}", *dataset.notes]
    for name, series in dataset.observations.items():
        exact = series.values[~np.isnan(series.values)]
        span = (
            f"{exact.min():.10g} to {exact.max():.10g}, sum {exact.sum():.10g}"
            if exact.size
            else "no exact value"
        )
        censored = f", {series.is_censored.sum()} censored" if series.is_censored.any() else ""
        lines.append(f"{name}: {span}, {np.sum(~series.is_present)} missing{censored}")
    if len(dataset.observations) > MAX_SERIES:
        more = len(dataset.observations) - MAX_SERIES
        lines[-more:] = [f"and {more} more"]
    for name, members in by_base_name(dataset.observations).items():
        if members != [name]:
            total = sum(np.nansum(dataset.observations[member].values) for member in members)
            lines.append(f"{name} in all {len(members)} strata: sum {total:.10g}")
    return list(dict.fromkeys(lines))


def dated_changes(spec: Spec, model: Model, dataset: Dataset | None) -> list[str]:
    """For each dated change, the first row of the data or of the results that it reaches."""
    timeline = model.timeline
    if not isinstance(timeline.start, date):
        return []
    days = {
        name: model.knots.get(name, ())[1:]
        for name, written in spec.parameters.items()
        if isinstance(written, ShapeSpec) and written.shape == "steps" and written.at
    }
    texts = {name: each.rate for name, each in spec.model.transitions.items()}
    texts |= {name: text for name, text in spec.parameters.items() if isinstance(text, str)}
    for name, text in texts.items():
        dates = filter(DATE.fullmatch, names_in(parse(text)))
        days[name] = tuple(timeline.day(read_date(each)) for each in dates)
    days |= {f"the phase {name}": (day,) for name, day in model.phases.items()}
    ends = timeline.output_times() if dataset is None else dataset.times
    lines = [
        f"{name}: from the end of {timeline.moment(day)}, so the first row to feel it is that of "
        f"{timeline.moment(ends[ends > day][0])}"
        for name, change_days in days.items()
        for day in change_days
        if 0 < day < ends[-1]
    ]
    if len(lines) > MAX_CHANGES:
        return [*lines[:MAX_CHANGES], f"and {len(lines) - MAX_CHANGES} more"]
    return lines
