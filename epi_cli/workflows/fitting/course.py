"""The course of the fitted epidemic in a few numbers: when things peaked, and how many there were."""

from typing import Any

import numpy as np

from epi_cli.analysis.bands import LEVELS
from epi_cli.arrays import Floats
from epi_cli.spec.parser import parse
from epi_cli.spec.tree import names_in
from epi_cli.workflows.fitting.plan import FitPlan
from epi_cli.workflows.shared.paths import PathSummary

MAX_VARIABLES = 3


def course_of(plan: FitPlan, paths: PathSummary, draws: Floats) -> dict[str, dict[str, Any]]:
    """`course` in `results.json`: for the first transition and for what the data see, up to the last row.

    Its intervals come from the single paths that the run keeps.
    """
    model, spec = plan.model, plan.config.spec
    if plan.binding.one_step:
        # Whole paths from the start can stray far from the data, which here are the state itself.
        if not plan.binding.known_paths:
            return {}
        times, known = plan.binding.known_paths(draws[:1])
        columns = {name: known[..., index] for index, name in enumerate(model.compartments)}
        if times[0] < plan.binding.dataset.times[0]:  # That state is from `initial`.
            times, columns = times[1:], {name: own[:, 1:] for name, own in columns.items()}
    else:
        times = paths.times
        columns = dict(zip(paths.variables, np.moveaxis(paths.singles, -1, 0), strict=True))
    transitions = list(spec.model.transitions)
    seen = names_in(*map(parse, spec.observe.values())) or plan.binding.distributions
    states = [name for name in seen if name in (*transitions, *spec.model.compartments)]
    names = [name for name in dict.fromkeys([transitions[0], *states]) if name in columns]
    return {
        name: _course(columns[name], times + model.timeline.origin, name in transitions)
        for name in names[:MAX_VARIABLES]
        if len(times) > 2 and len(columns[name]) and np.isfinite(columns[name][:, 1:]).all()
    }


def _course(values: Floats, times: Floats, is_count: bool) -> dict[str, Any]:
    """From `values` (paths, times). A count is that since the time before, so its peak is per day."""
    found: dict[str, Any] = {}
    if is_count:
        found["total"] = _spread(values[:, 1:].sum(axis=1))
        values, times = values[:, 1:] / np.diff(times), times[1:]
    else:
        found["last"] = _spread(values[:, -1])
    peaks = values.argmax(axis=1)
    return found | {
        "peak": _spread(values.max(axis=1)),
        "peak_day": _spread(times[peaks], "nearest"),
        "chance_highest_first": np.mean(peaks == 0),
        "chance_highest_last": np.mean(peaks == len(times) - 1),
        "until": times[-1],
    }


def _spread(values: Floats, method: Any = "linear") -> dict[str, float]:
    return {
        name: float(np.quantile(values, LEVELS[name], method=method))
        for name in ("q05", "median", "q95")
    }
