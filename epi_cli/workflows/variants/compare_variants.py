"""`epi compare-variants`: does a variant take over, when, and how surely?"""

from typing import Any

import pandas as pd

from epi_cli.analysis.theory.facts import warn_of_rebound
from epi_cli.analysis.variants.shares import GENERATION_TIME
from epi_cli.analysis.variants.takeover import (
    plan_takeover,
    takeover_measure,
    takeover_results,
    warn_of_reproduction_numbers,
)
from epi_cli.store.results import SimulationResults, write_results
from epi_cli.store.run import Run
from epi_cli.store.trajectories import write_trajectories
from epi_cli.workflows.shared.job import Job
from epi_cli.workflows.simulation import counterfactuals
from epi_cli.workflows.simulation.scenarios import (
    ready_scenarios,
    run_scenario,
    save_decisions,
    write_simulation_config,
)
from epi_cli.workflows.variants.fitted import run_fitted_comparison

LATER_KEYS = (*counterfactuals.LATER_KEYS, f"derived.{GENERATION_TIME}")


def run_variant_comparison(job: Job) -> Run:
    if job.fit or (job.config.spec.tables and job.config.spec.priors):
        return run_fitted_comparison(job)
    scenarios = ready_scenarios(job)
    plans = {name: plan_takeover(scenario, job.progress) for name, scenario in scenarios.items()}
    with job.running("compare-variants") as writer:
        write_simulation_config(job, writer, scenarios)
        job.progress.stage("Simulating", sum(plan[0].replicates for plan in plans.values()))
        summaries, results = {}, {}
        for name, (scenario, theory, variants) in plans.items():
            with writer.timing("simulation"):
                summaries[name] = run_scenario(scenario, job, takeover_measure(scenario, variants))
            if not scenario.simulator.solver.is_stochastic:
                for variant in variants:
                    infected = summaries[name].statistics["mean"][:, variant.people].sum(axis=1)
                    warn_of_rebound(theory, infected, summaries[name].times, job.progress)
            warn_of_reproduction_numbers(theory, job.progress)
            results[name] = {
                "solver": scenario.simulator.settings.method,
                "replicates": scenario.replicates,
                "variants": {
                    v.name: takeover_results(v, theory, summaries[name]) for v in variants
                },
            }
        write_trajectories(writer, summaries)
        writer.write_table("variants.csv", _table(results))
        decisions = save_decisions(job, writer, summaries)
        write_results(
            writer, SimulationResults(scenarios=results, decisions=decisions), job.progress
        )
    return Run(writer.folder)


def _table(results: dict[str, Any]) -> pd.DataFrame:
    """One row per scenario and variant: medians, with the 90% interval of the takeover day."""
    return pd.DataFrame(
        {
            "scenario": scenario,
            "variant": name,
            **{k: v["median"] if isinstance(v, dict) else v for k, v in outcomes.items()},
            **{
                f"takeover_day_{level}": outcomes["takeover_day"][level] for level in ("q05", "q95")
            },
        }
        for scenario, found in results.items()
        for name, outcomes in found["variants"].items()
    )
