"""Warnings about configs that are valid, but probably not what was meant."""

from collections.abc import Iterator

import numpy as np

from epi_cli.data.dataset import Dataset
from epi_cli.likelihoods.parts.observations import counts_events
from epi_cli.model.distribution import Distribution
from epi_cli.model.structure import Model, total_name
from epi_cli.spec.dimensions import base_name, by_base_name
from epi_cli.spec.evaluate import evaluate
from epi_cli.spec.schema.parameters import ShapeSpec
from epi_cli.spec.tree import is_number, names_in

FEWEST_RISING_ROWS = 12
FEWEST_FOR_DIFFUSION = 10


def model_mistakes(model: Model) -> Iterator[str]:
    """Warnings of a rate written per person, a knot that changes nothing, and a phase never reached."""
    for name, transition in {base_name(move.name): move for move in model.transitions}.items():
        source = (
            None if transition.source is None else base_name(model.compartments[transition.source])
        )
        if source and not {*names_in(transition.rate)} & {*model.compartments}:
            yield (
                f"The rate of {name} does not depend on {source}. A rate counts events per "
                f"day in the whole population, so multiply a rate per person by {source}."
            )
    for name, knots in model.knots.items():
        written = model.spec.parameters.get(name)
        if isinstance(written, ShapeSpec) and written.shape == "steps" and not knots[0] <= 0:
            yield (
                f"{name} does not change at its first knot, because the first value also holds before "
                "it. For a change on that day, put `time.start` first in `at`."
            )
    yield from _stratified_mistakes(model)
    for name, day in model.phases.items():
        if day >= model.timeline.duration:
            yield f"The phase {name} starts at or after `time.end`, so only a forecast can reach it."


def _stratified_mistakes(model: Model) -> Iterator[str]:
    spec = model.spec
    transitions = spec.model.transitions.values()
    is_fixed = not any(
        given.schedule for name, given in model.inputs.items() if name == spec.population
    )
    used = model.copies.names_behind(each.rate for each in transitions)
    if any(each.across for each in transitions) and "N" in used and is_fixed:
        yield (
            "N does not follow those who move `across`. Unless as many enter each stratum as leave it, "
            "divide by the sum of the compartments instead."
        )
    if model.strata and spec.solver.method == "euler_maruyama":
        counts = [float(evaluate(tree)) if is_number(tree) else np.inf for tree in model.initial]
        at_start = dict(zip(model.compartments, counts, strict=True))
        for name, members in by_base_name(model.compartments).items():
            sizes = [at_start[member] for member in members]
            if max(sizes) > 0 and min(sizes) < FEWEST_FOR_DIFFUSION:
                yield (
                    f"{name} starts below {FEWEST_FOR_DIFFUSION} in some strata, where euler_maruyama "
                    "makes outbreaks too many and too early. Use tau_leap or binomial."
                )


def data_mistakes(model: Model, dataset: Dataset) -> Iterator[str]:
    """Warnings of running totals that are fitted as if their rows were independent."""
    for name, values in dataset.series.items():
        steps, distribution = np.diff(values[~np.isnan(values)]), model.observations.get(name)
        if steps.min(initial=0) < 0:
            continue
        if counts_events(model, name, distribution):
            if np.sum(steps > 0) >= FEWEST_RISING_ROWS:
                yield (
                    f"{name} never falls, but is fitted as new events per row. If it is a running "
                    "total, take its diff(...) under `data.series`."
                )
        elif distribution and _is_running_total(model, distribution) and steps.any():
            yield (
                f"{base_name(name)} is a running total, but each row is given noise of its own. So the "
                "fit's intervals are too narrow, and a forecast can fall below what has been counted. "
                "Take its diff(...) under `data.series`, and observe the transitions' counts instead."
            )


def _is_running_total(model: Model, distribution: Distribution) -> bool:
    """Whether a distribution follows only what can never fall: cumsums, and compartments with no exit."""
    mentioned = {*names_in(*distribution.arguments)}
    left = {
        model.compartments[each.source] for each in model.transitions if each.source is not None
    }
    rising = {*map(total_name, model.transition_names), *model.compartments} - left
    return bool(mentioned & rising) and not mentioned & left
