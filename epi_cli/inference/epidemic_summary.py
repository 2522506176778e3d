"""The course of the fitted epidemic in a few numbers: when things peaked, and how many there were."""

from typing import Any

import numpy as np

from epi_cli.analysis.bands import LEVELS
from epi_cli.arrays import Floats
from epi_cli.inference.plan import FitPlan
from epi_cli.spec.parser import parse
from epi_cli.spec.tree import names_in
from epi_cli.workflows.shared.paths import Measure, PathSummary, reported_names

MAX_VARIABLES = 3


def course_measure(plan: FitPlan, times: Floats) -> Measure:
    """What `course_of` needs of each of the posterior's paths."""
    columns = reported_names(plan.model)
    names = [] if plan.binding.one_step else _followed(plan)

    def measure(values: Floats) -> dict[str, Floats]:
        return _outcomes(plan, {name: values[..., columns.index(name)] for name in names}, times)

    return measure


def course_of(plan: FitPlan, paths: PathSummary, draws: Floats) -> dict[str, dict[str, Any]]:
    """`course` in `results.json`: for the first transition and what the data see, up to the last row."""
    model, times = plan.model, paths.times
    outcomes = {str(label): own.to_numpy() for label, own in paths.outcomes.items()}
    # Whole paths from the start can stray far from the data, which here are the state itself.
    if plan.binding.one_step and plan.binding.known_paths:
        times, known = plan.binding.known_paths(draws[:1])
        if times[0] < plan.binding.dataset.times[0]:  # That state is from `initial`.
            times, known = times[1:], known[:, 1:]
        columns = {name: known[..., index] for index, name in enumerate(model.compartments)}
        outcomes = _outcomes(plan, columns, times)
    transitions, days = plan.config.spec.model.transitions, times + model.timeline.origin
    return {
        name: _course(name, name in transitions, outcomes, days)
        for name in _followed(plan)
        if np.isfinite(outcomes.get(f"{name} peak", np.nan)).all()
    }


def _followed(plan: FitPlan) -> list[str]:
    """The first transition, and the transitions and compartments that the data see."""
    spec, columns = plan.config.spec, set(reported_names(plan.model)) - set(plan.model.routes)
    transitions = list(spec.model.transitions)
    seen = names_in(*map(parse, spec.observe.values())) or plan.binding.distributions
    states = [name for name in seen if name in (*transitions, *spec.model.compartments)]
    names = [name for name in dict.fromkeys([transitions[0], *states]) if name in columns]
    return names[:MAX_VARIABLES]


def _outcomes(plan: FitPlan, columns: dict[str, Floats], times: Floats) -> dict[str, Floats]:
    """Each path's size, peak and row of the peak, from `columns` (paths, times).

    A count is that since the time before, so its peak is per day and its size is its total. A
    compartment's size is its last value.
    """
    found: dict[str, Floats] = {}
    if len(times) <= 2:
        return found
    for name, values in columns.items():
        if name in plan.config.spec.model.transitions:
            size, heights = values[:, 1:].sum(axis=1), values[:, 1:] / np.diff(times)
        else:
            size, heights = values[:, -1], values
        found[f"{name} size"], found[f"{name} peak"] = size, heights.max(axis=1)
        found[f"{name} row"] = heights.argmax(axis=1).astype(float)
    return found


def _course(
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
