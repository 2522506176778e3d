"""Matching series with `observe`, and refusing values that their distributions cannot produce."""

import numpy as np

from epi_cli.arrays import Floats, first_flagged
from epi_cli.data.dataset import Dataset, Observations
from epi_cli.data.series.repair import REPAIRS
from epi_cli.data.tables.numbers import range_text
from epi_cli.errors import InputError, Key, listing, suggest
from epi_cli.model.distribution import Distribution
from epi_cli.model.families import FAMILIES
from epi_cli.model.structure import Model
from epi_cli.progress import Progress
from epi_cli.spec.dimensions import base_name, by_base_name
from epi_cli.spec.evaluate import evaluate
from epi_cli.spec.timeline import Timeline
from epi_cli.spec.tree import names_in


def uses_counts(model: Model, distribution: Distribution) -> bool:
    """Whether the distribution depends on a transition's count over the row's period."""
    return any(map(model.reads_counts, distribution.arguments))


def counts_events(model: Model, name: str, distribution: Distribution | None) -> bool:
    """Whether a series holds the events over each row's period, and not a prevalence at its end."""
    return uses_counts(model, distribution) if distribution else name in model.transition_names


def observed_series(model: Model, dataset: Dataset, progress: Progress) -> Dataset:
    """The series that have a distribution, each checked against it."""
    if not model.observations:
        name = next(iter(dataset.series))
        is_state = name in model.compartments + model.transition_names
        name = base_name(name)
        state = name if is_state else "EXPECTED_COUNT"
        raise InputError(
            "this likelihood needs to know how the data scatter about the model.",
            f"Add, for example, `observe: {{{name}: negbin({state}, 10)}}`.",
            key=("fit", "likelihood"),
        )
    used = {*model.observations, *dataset.helpers, *dataset.covariates}
    for name in dataset.series:
        if name not in used:
            raise InputError(
                f"the series {base_name(name)} has no entry under `observe`, so it would not be fitted.",
                "Give it one, or take it out of `data.series`.",
                key=("data", "series", base_name(name)),
            )
    fitted = {}
    for name, distribution in model.observations.items():
        if name not in dataset.series:
            raise InputError(
                "the data have no such series.",
                suggest(
                    base_name(name),
                    by_base_name(dataset.series),
                    "Add it under `data.series`, which now has",
                ),
                key=("observe", base_name(name)),
            )
        # Empty rows go, so that a file and a run's own copy of it give the same random draws.
        series = dataset.observations[name].take(dataset.observations[name].is_present)
        if uses_counts(model, distribution):
            series = _without_early_counts(base_name(name), series, model.timeline, progress)
        refuse_impossible(name, series, distribution, model.timeline, ("observe", base_name(name)))
        fitted[name] = series
    has_values = any(len(series.ends) for series in fitted.values())
    for name, strata in by_base_name(fitted).items():
        empty = [stratum for stratum in strata if not fitted[stratum].is_present.any()]
        if len(empty) == len(strata) and strata[0] in dataset.helpers and has_values:
            continue  # It was said that this series has no rows yet.
        if len(empty) == len(strata):
            raise InputError(
                "the series has no value to fit.",
                "Check `time`, `data.from`, `fit.until` and the column.",
                key=("observe", name),
            )
        if empty and empty[0] not in model.share_series:
            progress.warn("series-empty", f"There is no value to fit of {listing(empty)}.")
    return dataset.with_only(fitted)


def _without_early_counts(
    name: str, series: Observations, timeline: Timeline, progress: Progress
) -> Observations:
    is_early = ~(series.starts >= 0) & series.is_present
    for start, end in zip(series.starts[is_early], series.ends[is_early], strict=True):
        since = "an unknown time on."
        if np.isfinite(start):
            since = f"before `time.start`. To fit it, start on {timeline.moment(start)}."
        progress.warn(
            "first-row-unfitted",
            f"{name} on {timeline.label(end)} is not fitted: it counts events from {since}",
        )
    return series.without(is_early)


def refuse_censored(dataset: Dataset, user: str, timeline: Timeline) -> None:
    """For a likelihood or a method, named by `user`, that needs every value exactly."""
    for name, series in dataset.observations.items():
        if (row := first_flagged(series.is_censored)) is not None:
            raise InputError(
                f"{name} is censored on {timeline.label(series.ends[row])}, at {series.places[row]}, and "
                f"{user} needs exact values.",
                "Use the trajectory or the particle likelihood, with a sampler or `map`.",
                key=("fit",),
            )


def refuse_impossible(
    name: str, series: Observations, distribution: Distribution, timeline: Timeline, key: Key
) -> None:
    """Refuse a value that its distribution cannot produce, whatever the estimated parameters are."""
    family, values = distribution.family, series.values
    if series.is_censored.any() and not (family.is_discrete or family.log_mass):
        able = [other.name for other in FAMILIES.values() if other.is_discrete or other.log_mass]
        raise InputError(
            f"{name} is censored at {series.places[series.is_censored.argmax()]}, which {family.name} "
            "cannot take.",
            f"These distributions can: {listing(able)}.",
            key=key,
        )
    low, high = distribution.support()
    most = np.minimum(high, _known_trials(distribution, series.ends))
    outside = (series.high < low) | (series.low > most)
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
        after = timeline.moment(series.ends[faults[-1]] + 1)
        has_later_rows = faults[-1] + 1 < len(values)
        later = f"start after the zeros (`data.from: {after}`); " if has_later_rows else ""
        remedy = (
            f"The ways out: {later}use a distribution that allows 0, such as negbin; or write them as "
            "a range, such as <1."
        )
    elif values[row] < 0 <= low:
        remedy = REPAIRS
    elif series.low[row] > most[row] < high:
        remedy = f"That is more than its {most[row]:g} trials. Correct one of the two."
    else:
        remedy = "Correct the value, leave its cell empty, or use a distribution that allows it."
    more = f" ({len(faults)} rows have this fault)" if len(faults) > 1 else ""
    value = (
        range_text(series.low[row], series.high[row])
        if series.is_censored[row]
        else f"{values[row]:g}"
    )
    raise InputError(
        f"{name} is {value} on {timeline.label(series.ends[row])}, at {series.places[row]}, which "
        f"{family.name} cannot produce{more}.",
        remedy,
        key=key,
    )


def _known_trials(distribution: Distribution, times: Floats) -> Floats:
    """A binomial's number of trials at each time, if the config or the data give it; or else inf."""
    trials = distribution.arguments[0]
    is_known = distribution.family.arguments[0] == "n" and {*names_in(trials)} <= {"t"}
    return np.broadcast_to(evaluate(trials, {"t": times}) if is_known else np.inf, len(times))
