"""What a simulation says of its outbreak: each path's peak and final size, and whether it died out."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from epi_cli.analysis.outcomes import StratumOutcomes, peak
from epi_cli.analysis.path_summary import BY_STRATUM, Measure, PathSummary
from epi_cli.analysis.theory.facts import Theory
from epi_cli.analysis.theory.roles import cases
from epi_cli.arrays import Floats
from epi_cli.errors import ComputationError
from epi_cli.paths.scenarios import Scenario
from epi_cli.paths.simulate import MAX_PATH_VALUES
from epi_cli.spec.dimensions import by_base_name, strata_of
from epi_cli.spec.evaluate import Variables, evaluate
from epi_cli.spec.schema.solver import SolverSpec
from epi_cli.spec.timeline import snap, with_multiples

MAX_PEAK_TIMES = 4000
_FLAGS = ("extinct", "died_out", "rising", "under_way")
MINOR_SHARE = 1 / 3
"""An outbreak that ends with under this share of the ODE's cases has died out early."""


def times_for_peaks(scenario: Scenario, theory: Theory) -> Floats:
    """The output times, and enough others that a peak between them is not missed.

    With the growth rate r, a peak curves by about r^2 / 2, so times 0.25 / r apart find it to 0.4%. A
    policy can cut it off at a corner, which needs far more.
    """
    simulator, duration = scenario.simulator, scenario.model.timeline.duration
    growth = max(theory.growth_rate(), 0.25 / scenario.model.timeline.unit_days) * (
        16 if scenario.model.policies else 1
    )
    growth = min(growth, MAX_PEAK_TIMES)  # A rate such as I^0.9 has no finite slope at 0.
    most = min(
        MAX_PEAK_TIMES, MAX_PATH_VALUES // simulator.system.path_width - len(simulator.times)
    )
    spacing = max(2.0 ** math.floor(math.log2(0.25 / growth)), duration / max(most, 1))
    dt = simulator.settings.dt
    if spacing >= 1 and (dt or 0) <= 1:
        spacing = math.ceil(spacing)
    elif dt:  # These times must cut no step.
        spacing = dt * math.ceil(spacing / dt - 1e-9)
    if spacing >= scenario.model.timeline.step:
        return simulator.times
    return with_multiples(simulator.times, spacing)


def outbreak_measure(
    scenario: Scenario, theory: Theory, strata: StratumOutcomes, times: Floats
) -> Measure:
    """The function that finds the peak and final size of paths at `times`, and how they end."""
    simulator, model, roles = scenario.simulator, scenario.model, theory.roles
    clock = model.timeline.clock(times)
    major = _size_of_a_major_outbreak(scenario, theory) if simulator.solver.is_stochastic else None

    def outcomes(paths: Floats, people: list[int]) -> dict[str, Floats]:
        highest, day = peak(paths[..., people].sum(axis=2), clock)
        return {"peak": highest, "peak_day": day, "final_size": cases(model, people, paths)}

    def measure(paths: Floats) -> dict[str, Floats]:
        found = outcomes(paths, roles.counted)
        infected = paths[..., roles.counted].sum(axis=2)
        is_highest = infected[:, -1] >= 0.999 * found["peak"]
        found["rising"] = (
            is_highest & (infected[:, -1] > 1.001 * infected[:, -max(len(times) // 10, 2)])
        ).astype(float)
        found["under_way"] = (infected[:, -1] >= np.maximum(0.01 * found["peak"], 0.5)).astype(
            float
        )
        if major is not None:
            found["extinct"] = (paths[:, -1, roles.people].sum(axis=1) == 0).astype(float)
            found["died_out"] = found["extinct"] * (found["final_size"] < major)
        for population, people in roles.populations.items():
            found |= {
                f"{name}[{population}]": values for name, values in outcomes(paths, people).items()
            }
        if strata.dims:
            found |= {name + BY_STRATUM: values for name, values in strata.of(paths, clock).items()}
        return found

    return measure


def _size_of_a_major_outbreak(scenario: Scenario, theory: Theory) -> float:
    """The final size from which an outbreak counts as major, and not as one that died out early.

    Where the ODE's infected never rise, none is major. On a graph, one of a tenth of the people is.
    """
    model, roles = scenario.model, theory.roles
    if model.graph is not None:
        return float(0.1 * theory.linear.initial.sum())
    arrivals = [event.time for event in model.events if event.time < model.timeline.duration]
    count = max(
        2, min(2001, MAX_PATH_VALUES // scenario.simulator.system.path_width - len(arrivals))
    )
    times = np.union1d(snap(np.linspace(0, model.timeline.duration, count)), arrivals)
    counted = set(roles.counted)
    ode = replace(
        scenario.simulator, settings=SolverSpec(method="rk45", tolerance=1e-6), times=times
    )
    try:
        path = ode.simulate().values
    except ComputationError:
        return np.inf
    rises = (np.diff(path[0][:, roles.people].sum(axis=1)) > 1e-9) & ~np.isin(times[1:], arrivals)
    entries = [
        len(model.states) + k
        for k, each in enumerate(model.transitions)
        if each.target in counted and each.source not in counted
    ]
    size = cases(model, roles.counted, path)[0] - (1 - MINOR_SHARE) * path[0][:, entries].sum()
    return float(size) if rises.any() else np.inf


def outbreak_results(scenario: Scenario, paths_summary: PathSummary) -> dict[str, Any]:
    model, outcomes = scenario.model, paths_summary.outcome_statistics
    at_end = dict(zip(paths_summary.variables, paths_summary.statistics["mean"][-1], strict=True))
    estimated = Variables(dict(zip(model.estimated_names, scenario.draws.T, strict=True)))
    results: dict[str, Any] = {
        "solver": scenario.simulator.settings.method,
        "replicates": scenario.replicates,
        "quantile_replicates": paths_summary.quantile_paths,
        "final_state": {
            name: at_end[name] for name in (*by_base_name(model.compartments), *model.compartments)
        },
        "derived": {
            name: np.median(evaluate(tree, estimated))
            for name, tree in model.constants.items()
            if name in model.derived
        },
        **{name: outcomes[name] for name in outcomes if name not in _FLAGS},
    }
    if model.endemic:
        at_start = dict(
            zip(paths_summary.variables, paths_summary.statistics["mean"][0], strict=True)
        )
        results["endemic_state"] = {name: at_start[name] for name in results["final_state"]}
    if dt := scenario.simulator.settings.dt:
        results["dt"] = dt / model.timeline.unit_days
    if "rising" in outcomes:
        results["chance_rising_at_end"] = outcomes["rising"]["mean"]
        results["chance_under_way_at_end"] = outcomes["under_way"]["mean"]
    if "extinct" in outcomes:
        results["chance_of_dying_out"] = outcomes["died_out"]["mean"]
        results["chance_extinct_at_end"] = outcomes["extinct"]["mean"]
    if by_stratum := paths_summary.stratum_statistics:
        names = [dimension.name for dimension in paths_summary.outcome_dims]
        results["by_stratum"] = [
            dict(zip(names, labels, strict=True))
            | {
                name: {k: values[at] for k, values in found.items()}
                for name, found in by_stratum.items()
            }
            for at, labels in enumerate(strata_of(paths_summary.outcome_dims))
        ]
    return results
