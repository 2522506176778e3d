"""`epi simulate`: run a model at its parameters' values, or at a fit's draws."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace
from statistics import NormalDist

import numpy as np

from epi_cli.analysis.bands import LEVELS
from epi_cli.analysis.outbreaks import outbreak_measure, outbreak_results, times_for_peaks
from epi_cli.analysis.outcomes import StratumOutcomes
from epi_cli.analysis.path_summary import PathSummary
from epi_cli.analysis.theory.bifurcation import bifurcation_table, plan_bifurcation
from epi_cli.analysis.theory.facts import Theory, final_size_law, warn_of_rebound
from epi_cli.analysis.theory.linear_noise import linear_noise
from epi_cli.analysis.theory.linearisation import Linearisation
from epi_cli.analysis.theory.phase_plane import check_phase_plane, phase_plane_table
from epi_cli.lazy import pd
from epi_cli.model.structure import Model
from epi_cli.paths.scenarios import Scenario
from epi_cli.spec.evaluate import evaluate
from epi_cli.store.results import SimulationResults, write_results
from epi_cli.store.run import Run
from epi_cli.store.tables import trajectory_table
from epi_cli.store.trajectories import write_trajectories
from epi_cli.workflows.shared.job import Job
from epi_cli.workflows.simulation.counterfactuals import run_counterfactuals
from epi_cli.workflows.simulation.scenarios import (
    ready_scenarios,
    run_scenario,
    save_decisions,
    write_simulation_config,
)


def run_simulation(job: Job) -> Run:
    if job.fit:
        return run_counterfactuals(job)
    scenarios = ready_scenarios(job)
    with job.config.locating():
        varied = {name: plan_bifurcation(scenario.config) for name, scenario in scenarios.items()}
    for scenario in scenarios.values():
        check_phase_plane(scenario)
    with job.running("simulate") as writer:
        write_simulation_config(job, writer, scenarios)
        job.progress.stage(
            "Simulating", sum(scenario.replicates for scenario in scenarios.values())
        )
        summaries, results = {}, {}
        tables: dict[str, list[pd.DataFrame]] = defaultdict(list)
        for name, scenario in scenarios.items():
            theory = Theory.of(scenario, job.progress)
            strata = measure = times = None
            if theory:
                strata = StratumOutcomes(scenario.model, theory.roles.counted)
                times = times_for_peaks(scenario, theory)
                measure = outbreak_measure(scenario, theory, strata, times)
            with writer.timing("simulation"):
                summary = run_scenario(scenario, job, measure, times)
            outcomes = summary.outcomes.drop(columns=["rising", "under_way"], errors="ignore")
            summary = replace(
                summary, outcomes=outcomes, outcome_dims=strata.dims if strata else ()
            )
            summaries[name], results[name] = summary, outbreak_results(scenario, summary)
            if theory:
                law, facts = final_size_law(scenario.simulator, theory.linear.initial)
                results[name]["theory"] = (
                    theory.facts(scenario.simulator.solver, job.progress) | facts
                )
                if not scenario.simulator.solver.is_stochastic:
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
        decisions = save_decisions(job, writer, summaries)
        write_results(
            writer, SimulationResults(scenarios=results, decisions=decisions), job.progress
        )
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


def _linear_noise_table(name: str, scenario: Scenario) -> pd.DataFrame:
    model, times = scenario.model, scenario.simulator.times
    is_scaled = "noise_precision" in scenario.simulator.solver.options
    precision = float(evaluate(model.noise_precision)) if is_scaled else 1.0
    mean, covariance = linear_noise(Linearisation(scenario.simulator.system), times, precision)
    sd = np.sqrt(np.maximum(np.diagonal(covariance, axis1=1, axis2=2), 0))
    quantiles = {
        column: mean + NormalDist().inv_cdf(level) * sd for column, level in LEVELS.items()
    }
    statistics = {"mean": mean, "sd": sd, **quantiles}
    return trajectory_table(name, list(model.compartments), times, model.timeline, statistics)
