"""Matching series with `observe`, and refusing values that their distributions cannot produce."""

from dataclasses import replace

import numpy as np

from epi_cli.arrays import Floats
from epi_cli.data.dataset import Dataset
from epi_cli.data.repair import REPAIRS
from epi_cli.errors import InputError, Key, suggest
from epi_cli.model.distribution import Distribution
from epi_cli.model.structure import Model
from epi_cli.progress import Progress
from epi_cli.spec.tree import names_in


def uses_counts(model: Model, distribution: Distribution) -> bool:
    """Whether the distribution depends on a transition's count over the reporting interval."""
    return bool(set(names_in(*distribution.arguments)) & set(model.transition_names))


def counts_events(model: Model, name: str, distribution: Distribution | None) -> bool:
    """Whether a series holds the events over each row's interval, and not a level at its end."""
    return uses_counts(model, distribution) if distribution else name in model.transition_names


def counted_from(model: Model, dataset: Dataset) -> Floats:
    """When each row's counts begin; or its own time, if no fitted series depends on a count."""
    fitted = [own for name, own in model.observations.items() if name in dataset.series]
    has_counts = any(uses_counts(model, distribution) for distribution in fitted)
    return np.maximum(dataset.interval_starts(), 0) if has_counts else dataset.times


def observed_series(model: Model, dataset: Dataset, progress: Progress) -> Dataset:
    """The series that have a distribution, each checked against it."""
    if not model.observations:
        name = next(iter(dataset.series))
        state = name if name in model.compartments + model.transition_names else "EXPECTED_COUNT"
        raise InputError(
            "this likelihood needs to know how the data scatter about the model.",
            f"Add, for example, `observe: {{{name}: negbin({state}, 10)}}`.",
            key=("fit", "likelihood"),
        )
    for name in dataset.series:
        if name not in model.observations and name not in dataset.helpers:
            progress.warn(f"The series {name} has no entry under `observe`, so it is not fitted.")
    series = {}
    for name, distribution in model.observations.items():
        if name not in dataset.series:
            raise InputError(
                "the data have no such series.",
                suggest(name, dataset.series, "Add it under `data.series`, which now has"),
                key=("observe", name),
            )
        values = dataset.series[name].copy()
        if uses_counts(model, distribution):
            early = (dataset.interval_starts() < 0) & ~np.isnan(values)
            values[early] = np.nan
            for day in dataset.times[early]:
                progress.warn(
                    f"{name} on {model.timeline.label(day)} is not fitted: it counts events from "
                    + (
                        "before `time.start`. To fit it, start one row earlier."
                        if dataset.interval != "previous"
                        else "an unknown time on."
                    )
                )
        if np.isnan(values).all():
            raise InputError(
                "the series has no value to fit.",
                "Check `time`, `data.from`, `fit.until` and the column.",
                key=("observe", name),
            )
        refuse_impossible(name, values, distribution, dataset, model, ("observe", name))
        series[name] = values
    return replace(dataset, series=series)


def refuse_impossible(
    name: str, values: Floats, distribution: Distribution, dataset: Dataset, model: Model, key: Key
) -> None:
    family = distribution.family
    low, high = distribution.support()
    outside = (values < low) | (values > high)
    if not family.includes_ends:
        outside |= np.isin(values, family.support)
    fractional = (np.abs(values - np.round(values)) > 1e-6) & family.is_discrete
    faults = np.flatnonzero(outside | fractional)
    if not faults.size:
        return
    row = faults[0]
    if not outside[row]:
        remedy = (
            "It gives whole numbers only. Use a continuous distribution, such as normal or "
            "lognormal."
        )
    elif values[row] == 0:
        after = model.timeline.moment(dataset.times[faults[-1]] + 1)
        later = f"start after the zeros (`data.from: {after}`); " * int(
            faults[-1] + 1 < len(values)
        )
        remedy = (
            f"The ways out: {later}use a distribution that allows 0, such as negbin; or leave "
            "those cells empty, so that they count as missing."
        )
    elif values[row] < 0 <= low:
        remedy = REPAIRS
    else:
        remedy = "Correct the value, leave its cell empty, or use a distribution that allows it."
    more = f" ({len(faults)} rows have this fault)" if len(faults) > 1 else ""
    raise InputError(
        f"{name} is {values[row]:g} on {model.timeline.label(dataset.times[row])}, at "
        f"{dataset.places[row]}, which {family.name} cannot produce{more}.",
        remedy,
        key=key,
    )
