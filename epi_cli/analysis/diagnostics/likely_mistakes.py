"""Warnings about configs that are valid, but probably not what was meant."""

import re
from collections.abc import Iterator

import numpy as np

from epi_cli.analysis.diagnostics.spikes import is_daily
from epi_cli.data.dataset import Dataset, Observations
from epi_cli.data.series.kinds import Kind, kind_of
from epi_cli.data.strata.shares import are_running_totals
from epi_cli.errors import InputError
from epi_cli.findings import Finding, warning
from epi_cli.likelihoods.parts.observations import counts_events
from epi_cli.model.distribution import Distribution
from epi_cli.model.structure import Model, total_name
from epi_cli.spec.dimensions import base_name, by_base_name
from epi_cli.spec.schema.parameters import ShapeSpec
from epi_cli.spec.tree import names_in

FEWEST_RISING_ROWS = 12
FEWEST_UNDER_WAY = 10


def model_mistakes(model: Model) -> Iterator[Finding]:
    """Warnings of a knot that changes nothing, and of a phase that is never reached."""
    for name, knots in model.knots.items():
        written = model.spec.parameters.get(name)
        if isinstance(written, ShapeSpec) and written.shape == "steps" and not knots[0] <= 0:
            yield warning(
                "first-knot",
                f"{name} does not change at its first knot, because the first value also holds before "
                "it. For a change on that day, put `time.start` first in `at`.",
            )
    for name, day in model.phases.items():
        if day >= model.timeline.duration:
            yield warning(
                "late-phase",
                f"The phase {name} starts at or after `time.end`, so only a forecast can reach it.",
            )


def data_mistakes(model: Model, dataset: Dataset) -> Iterator[Finding]:
    """Running totals that are fitted as new events, or as if their rows were independent."""
    _refuse_running_shares(model, dataset)
    for name, values in dataset.series.items():
        steps, distribution = np.diff(values[~np.isnan(values)]), model.observations.get(name)
        if steps.min(initial=0) < 0 or name in model.share_series:
            continue
        if counts_events(model, name, distribution):
            if np.sum(steps > 0) >= FEWEST_RISING_ROWS and not _has_interval(model, name):
                _refuse_running_total(name, dataset.observations[name])
                yield warning(
                    "never-falls",
                    f"{name} never falls, but is fitted as new events per row. If it is a running "
                    "total, take its diff(...) under `data.series`.",
                )
        elif distribution and is_running_total(model, distribution) and steps.any():
            _refuse_late_sum(model, name, dataset.observations[name], distribution)
            yield warning(
                "running-total",
                f"{base_name(name)} is a running total, but each row is given noise of its own. So the "
                "fit's intervals are too narrow. Take its diff(...) under `data.series`, and "
                "observe the transitions' counts instead.",
            )


def _refuse_running_shares(model: Model, dataset: Dataset) -> None:
    """As some labels gain on others, new counts of those others fall now and then."""
    for series, members in by_base_name(model.share_series & dataset.series.keys()).items():
        if are_running_totals(
            np.array([dataset.series[name] for name in members])
        ) and not _has_interval(model, series):
            raise InputError(
                f"{series} never falls for any label, so it may hold running totals, whose shares "
                f"lag behind.",
                f"For running totals, set `data.series: {{{series}: diff(COLUMN)}}`. For new "
                f"counts, give "
                f"their period, as in `data.interval: {{{series}: 7}}`.",
                key=("data",),
            )


def _refuse_late_sum(
    model: Model, name: str, series: Observations, distribution: Distribution
) -> None:
    """A `cumsum` of the data begins with their first row, and one of the model at `time.start`."""
    texts = [table.series.get(base_name(name), "") for table in model.spec.tables.values()]
    is_sum = any(re.fullmatch(r"cumsum\([^()]*\)", text) for text in texts)
    from_start = {*map(total_name, model.transition_names)} & {*names_in(*distribution.arguments)}
    ends, values = series.ends[series.is_present], series.values[series.is_present]
    begins = 2 * ends[0] - ends[1]
    if (
        is_sum
        and from_start
        and begins > 0
        and FEWEST_UNDER_WAY <= values[0] <= 2 * (values[1] - values[0])
    ):
        raise InputError(
            f"{name} is summed from {model.timeline.label(begins)}, when there were already "
            f"{values[0]:g} a row, but the model's cumsum is from `time.start`.",
            "Fit the counts themselves, with no cumsum on either side. Or add the earlier ones to the "
            "series, as in `120 + cumsum(...)`; or `0 + cumsum(...)`, if there were none.",
            key=("data", "series", base_name(name)),
        )


def _has_interval(model: Model, name: str) -> bool:
    """Whether the config gives this very series its periods, which says that it counts events in them."""
    return any(table.has_own_interval(base_name(name)) for table in model.spec.tables.values())


def _refuse_running_total(name: str, observed: Observations) -> None:
    values = observed.values[~np.isnan(observed.values)]
    if kind_of(values, is_daily(observed)) is Kind.RUNNING_TOTAL:
        series = base_name(name)
        raise InputError(
            f"{name} never falls, so it may be a running total of {values[-1]:,.0f}, and not "
            f"{values.sum():,.0f} new events.",
            f"For a running total, set `data.series: {{{series}: diff(COLUMN)}}`. For new events, give "
            f"their period, as in `data.interval: {{{series}: 1}}`.",
            key=("data",),
        )


def is_running_total(model: Model, distribution: Distribution) -> bool:
    """Whether a distribution follows only what can never fall: cumsums, and compartments with no exit.

    A share of `n` people who are tested is of a new sample each time, and so only `n` counts there.
    """
    is_sample = distribution.family.arguments[0] == "n"
    mentioned = {*names_in(*distribution.arguments[: 1 if is_sample else None])}
    left = {
        model.compartments[each.source] for each in model.transitions if each.source is not None
    }
    rising = {*map(total_name, model.transition_names), *model.compartments} - left
    return bool(mentioned & rising) and not mentioned & left
