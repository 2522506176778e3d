"""`epi simulate`: run a model at its parameters' values."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from statistics import NormalDist
from typing import Any

import numpy as np

from epi_cli.analysis.bands import LEVELS
from epi_cli.analysis.outcomes import StratumOutcomes, peak
from epi_cli.analysis.theory.bifurcation import bifurcation_table, plan_bifurcation
from epi_cli.analysis.theory.facts import Theory, final_size_law, warn_of_rebound
from epi_cli.analysis.theory.linear_noise import linear_noise
from epi_cli.analysis.theory.linearisation import Linearisation
from epi_cli.analysis.theory.roles import cases
from epi_cli.arrays import Floats
from epi_cli.errors import ComputationError
from epi_cli.lazy import pd
from epi_cli.model.structure import Model
from epi_cli.solvers.ensemble import MAX_PATH_VALUES
from epi_cli.spec.dimensions import by_base_name, strata_of
from epi_cli.spec.evaluate import evaluate
from epi_cli.spec.schema.solver import SolverSpec
from epi_cli.spec.timeline import snap
from epi_cli.store.run import Run
from epi_cli.store.tables import trajectory_table
from epi_cli.workflows.shared.job import Job
from epi_cli.workflows.shared.paths import BY_STRATUM, Measure, PathSummary, write_trajectories
from epi_cli.workflows.simulation.phase_plane import check_phase_plane, phase_plane_table
from epi_cli.workflows.simulation.scenarios import (
    NO_UNKNOWNS,
    Scenario,
    plan_scenarios,
    run_scenario,
    write_simulation_config,
)

MINOR_SHARE = 1 / 3
"""An outbreak that ends with under this share of the ODE's cases has died out early."""


def simulate(
    config: str | Path,
    overrides: Sequence[str] = (),
    *,
    seed: int | None = None,
    jobs: int | None = None,
    out: str | Path | None = None,
    plots: bool = True,
) -> Run:
    """Simulate the model in a config file. The arguments are those of `epi simulate`."""
    return run_simulation(Job.load(config, overrides, seed=seed, jobs=jobs, out=out, plots=plots))


def run_simulation(job: Job) -> Run:
    scenarios = plan_scenarios(job.config, job.seed, job.progress)
    with job.config.locating():
        varied = {name: plan_bifurcation(own.config) for name, own in scenarios.items()}
    for scenario in scenarios.values():
        check_phase_plane(scenario)
    with job.running("simulate") as writer:
        write_simulation_config(job, writer, scenarios)
        job.progress.stage("Simulating", sum(own.replicates for own in scenarios.values()))
        summaries, results = {}, {}
        tables: dict[str, list[pd.DataFrame]] = defaultdict(list)
        for name, scenario in scenarios.items():
            theory = Theory.of(scenario.ensemble.system, scenario.config.spec, job.progress)
            strata = StratumOutcomes(scenario.model, theory.roles.counted) if theory else None
            measure = _measure(scenario, theory, strata) if theory and strata else None
            with writer.timing("simulation"):
                summary = run_scenario(scenario, measure, job.config.spec.output, job.execution)
            summary = replace(summary, outcome_dims=strata.dims if strata else ())
            summaries[name], results[name] = summary, _results(scenario, summary)
            if theory:
                law, facts = final_size_law(scenario.ensemble, theory.linear.initial)
                results[name]["theory"] = (
                    theory.facts(scenario.ensemble.solver, job.progress) | facts
                )
                if not scenario.ensemble.solver.is_stochastic:
                    infected = summary.statistics["mean"][:, theory.roles.people].sum(axis=1)
                    warn_of_rebound(theory, infected, summary.times, job.progress)
                if law is not None:
                    columns = {"scenario": name, "final_size": range(len(law)), "probability": law}
                    tables["final_size_law"].append(pd.DataFrame(columns))
            for stem, table in _requested_tables(name, scenario, summary, varied[name]).items():
                tables[stem].append(table)
        write_trajectories(writer, summaries)
        for name, parts in tables.items():
            writer.write_table(f"{name}.csv", pd.concat(parts))
        writer.write_json("results.json", {"scenarios": results, "warnings": job.progress.warnings})
    return Run(writer.folder)


def _requested_tables(
    name: str, scenario: Scenario, summary: PathSummary, varied: Model | None
) -> dict[str, pd.DataFrame]:
    """The tables that the keys under `simulate` ask for. `varied` is from `plan_bifurcation`."""
    settings, tables = scenario.config.spec.simulate, {}
    if settings.linear_noise:
        tables["linear_noise"] = _linear_noise_table(name, scenario)
    if settings.phase_plane:
        tables["phase_plane"] = phase_plane_table(name, scenario, summary)
    if varied and (diagram := settings.bifurcation):
        table = bifurcation_table(varied, np.linspace(diagram.low, diagram.high, diagram.points))
        table.insert(0, "parameter", diagram.parameter)
        table.insert(0, "scenario", name)
        tables["bifurcation"] = table
    return tables


def _measure(scenario: Scenario, theory: Theory, strata: StratumOutcomes) -> Measure:
    """The function that finds each path's peak and final size, and whether it died out."""
    ensemble, model, roles = scenario.ensemble, scenario.model, theory.roles
    clock = ensemble.times + model.timeline.origin
    major = _size_of_a_major_outbreak(scenario, theory) if ensemble.solver.is_stochastic else None

    def outcomes(paths: Floats, people: list[int]) -> dict[str, Floats]:
        highest, day = peak(paths[..., people].sum(axis=2), clock)
        return {"peak": highest, "peak_day": day, "final_size": cases(model, people, paths)}

    def measure(paths: Floats) -> dict[str, Floats]:
        found = outcomes(paths, roles.counted)
        if major is not None:
            found["extinct"] = (paths[:, -1, roles.people].sum(axis=1) == 0).astype(float)
            found["died_out"] = found["extinct"] * (found["final_size"] < major)
        for population, people in roles.populations.items():
            found |= {f"{name}[{population}]": own for name, own in outcomes(paths, people).items()}
        if strata.dims:
            found |= {name + BY_STRATUM: own for name, own in strata.of(paths, clock).items()}
        return found

    return measure


def _size_of_a_major_outbreak(scenario: Scenario, theory: Theory) -> float:
    """The final size from which an outbreak counts as major, and not as one that died out early.

    Where the ODE's infected never rise, none is major. On a graph, one of a tenth of the people is.
    """
    model, roles = scenario.model, theory.roles
    if model.graph is not None:
        return float(0.1 * theory.linear.initial.sum())
    arrivals = [each.time for each in model.introductions if each.time < model.timeline.duration]
    count = max(
        2, min(2001, MAX_PATH_VALUES // scenario.ensemble.system.path_width - len(arrivals))
    )
    times = np.union1d(snap(np.linspace(0, model.timeline.duration, count)), arrivals)
    counted = set(roles.counted)
    ode = replace(scenario.ensemble, spec=SolverSpec(method="rk45", tolerance=1e-6), times=times)
    try:
        path = ode.run(range(1), NO_UNKNOWNS)
    except ComputationError:
        return np.inf
    rises = (np.diff(path[0][:, roles.people].sum(axis=1)) > 1e-9) & ~np.isin(times[1:], arrivals)
    entries = [
        len(model.compartments) + k
        for k, each in enumerate(model.transitions)
        if each.target in counted and each.source not in counted
    ]
    size = cases(model, roles.counted, path)[0] - (1 - MINOR_SHARE) * path[0][:, entries].sum()
    return float(size) if rises.any() else np.inf


def _results(scenario: Scenario, paths_summary: PathSummary) -> dict[str, Any]:
    model, outcomes = scenario.model, paths_summary.outcome_statistics
    at_end = dict(zip(paths_summary.variables, paths_summary.statistics["mean"][-1], strict=True))
    results: dict[str, Any] = {
        "solver": scenario.ensemble.spec.method,
        "replicates": scenario.replicates,
        "quantile_replicates": paths_summary.quantile_paths,
        "final_state": {
            name: at_end[name] for name in (*by_base_name(model.compartments), *model.compartments)
        },
        "derived": {n: evaluate(tree) for n, tree in model.constants.items() if n in model.derived},
        **{name: outcomes[name] for name in outcomes if name not in ("extinct", "died_out")},
    }
    if "extinct" in outcomes:
        results["chance_of_dying_out"] = outcomes["died_out"]["mean"]
        results["chance_extinct_at_end"] = outcomes["extinct"]["mean"]
    if by_stratum := paths_summary.stratum_statistics:
        names = [dimension.name for dimension in paths_summary.outcome_dims]
        results["by_stratum"] = [
            dict(zip(names, labels, strict=True))
            | {name: {k: own[at] for k, own in found.items()} for name, found in by_stratum.items()}
            for at, labels in enumerate(strata_of(paths_summary.outcome_dims))
        ]
    return results


def _linear_noise_table(name: str, scenario: Scenario) -> pd.DataFrame:
    model, times = scenario.model, scenario.ensemble.times
    is_scaled = "noise_precision" in scenario.ensemble.solver.options
    precision = float(evaluate(model.noise_precision)) if is_scaled else 1.0
    mean, covariance = linear_noise(Linearisation(scenario.ensemble.system), times, precision)
    sd = np.sqrt(np.maximum(np.diagonal(covariance, axis1=1, axis2=2), 0))
    quantiles = {
        column: mean + NormalDist().inv_cdf(level) * sd for column, level in LEVELS.items()
    }
    statistics = {"mean": mean, "sd": sd, **quantiles}
    return trajectory_table(name, list(model.compartments), times, model.timeline, statistics)
