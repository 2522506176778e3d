"""The fitted epidemic in a few numbers: when things peaked, and how many there were."""

from typing import Any

import numpy as np

from epi_cli.analysis.bands import LEVELS
from epi_cli.analysis.path_summary import Measure, PathSummary
from epi_cli.arrays import Floats
from epi_cli.inference.plan import FitPlan
from epi_cli.model.outputs import Kind, outputs_of
from epi_cli.spec.parser import parse
from epi_cli.spec.tree import names_in

MAX_VARIABLES = 3


def epidemic_measure(plan: FitPlan, times: Floats) -> Measure:
    """What `epidemic_summary` needs of each of the posterior's paths."""
    columns = [output.name for output in outputs_of(plan.model)]
    followed = {} if plan.binding.one_step else _followed(plan)

    def measure(values: Floats) -> dict[str, Floats]:
        return _outcomes(
            {name: values[..., columns.index(name)] for name in followed},
            followed,
            plan.model.timeline.in_units(times),
        )

    return measure


def epidemic_summary(plan: FitPlan, paths: PathSummary, draws: Floats) -> dict[str, dict[str, Any]]:
    """`course` in `results.json`: for the first transition and what the data see, up to the last row."""
    model, times = plan.model, paths.times
    outcomes = {str(label): column.to_numpy() for label, column in paths.outcomes.items()}
    # Whole paths from the start can stray far from the data, which here are the state itself.
    if plan.binding.one_step and plan.binding.known_paths:
        times, known = plan.binding.known_paths(draws[:1])
        if times[0] < plan.binding.dataset.times[0]:  # That state is from `initial`.
            times, known = times[1:], known[:, 1:]
        columns = {name: known[..., index] for index, name in enumerate(model.compartments)}
        outcomes = _outcomes(columns, {}, times)
    days = model.timeline.clock(times)
    return {
        name: _in_numbers(name, is_count, outcomes, days)
        for name, is_count in _followed(plan).items()
        if np.isfinite(outcomes.get(f"{name} peak", np.nan)).all()
    }


def _followed(plan: FitPlan) -> dict[str, bool]:
    """The first transition and the states that the data see, with whether each is a count."""
    spec, model = plan.config.spec, plan.model
    states = {
        output.name: output.kind is Kind.COUNT
        for output in outputs_of(model)
        if output.has_total and output.name not in model.hidden
    }
    seen = names_in(*map(parse, spec.observe.values())) or plan.binding.distributions
    transitions = spec.model.transitions
    # The first of an endemic model's transitions is often that of births.
    first = next(
        (name for name in transitions if model.endemic and transitions[name].sources), None
    )
    names = [
        name for name in dict.fromkeys([first or next(iter(transitions)), *seen]) if name in states
    ]
    return {name: states[name] for name in names[:MAX_VARIABLES]}


def _outcomes(
    columns: dict[str, Floats], is_count: dict[str, bool], times: Floats
) -> dict[str, Floats]:
    """Each path's size, peak and row of the peak, from `columns` (paths, times).

    A count is that since the time before, so its peak is per unit of time and its size is its total. A
    compartment's size is its last value.
    """
    found: dict[str, Floats] = {}
    if len(times) <= 2:
        return found
    for name, values in columns.items():
        if is_count.get(name):
            size, heights = values[:, 1:].sum(axis=1), values[:, 1:] / np.diff(times)
        else:
            size, heights = values[:, -1], values
        found[f"{name} size"], found[f"{name} peak"] = size, heights.max(axis=1)
        found[f"{name} row"] = heights.argmax(axis=1).astype(float)
    return found


def _in_numbers(
    name: str, is_count: bool, outcomes: dict[str, Floats], times: Floats
) -> dict[str, Any]:
    times, rows = times[1:] if is_count else times, outcomes[f"{name} row"].astype(int)
    return {
        "total" if is_count else "last": _spread(outcomes[f"{name} size"]),
        "peak": _spread(outcomes[f"{name} peak"]),
        "peak_day": _spread(times[rows], "nearest"),
        "chance_highest_first": np.mean(rows == 0),
        "chance_highest_last": np.mean(rows == len(times) - 1),
        "until": times[-1],
    }


def _spread(values: Floats, method: Any = "linear") -> dict[str, float]:
    return {
        name: float(np.quantile(values, LEVELS[name], method=method))
        for name in ("q05", "median", "q95")
    }
