"""`epi simulate`: run a model at its parameters' values."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from epi_cli.errors import InputError
from epi_cli.model.build import build_model
from epi_cli.progress import Progress
from epi_cli.solvers.ensemble import Ensemble
from epi_cli.solvers.registry import SOLVERS, settle
from epi_cli.solvers.system import System
from epi_cli.spec.config import Config
from epi_cli.spec.evaluate import evaluate
from epi_cli.store.run import Run
from epi_cli.workflows.job import Job
from epi_cli.workflows.paths import BASE_SCENARIO, Summarised, summarise_paths, write_trajectories

DEFAULT_REPLICATES = 100
STEP_ERROR_LIMIT = 0.01
NO_UNKNOWNS = np.zeros((1, 0))


@dataclass(frozen=True)
class Scenario:
    config: Config
    ensemble: Ensemble
    replicates: int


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
    return run_simulation(Job.load(config, overrides, seed, jobs, out, plots))


def plan_scenario(config: Config, seed: int, progress: Progress) -> Scenario:
    with config.locating():
        model = build_model(config.spec, estimate=False)
        solver = settle(config.spec.solver, "rk45", progress)
        ensemble = Ensemble(System(model), solver, model.timeline.output_times(), seed)
    replicates = config.spec.simulate.replicates
    if SOLVERS[str(solver.method)].is_stochastic:
        return Scenario(config, ensemble, replicates or DEFAULT_REPLICATES)
    if (replicates or 1) > 1:
        progress.warn(f"simulate.replicates has no effect: {solver.method} has only one path.")
    return Scenario(config, ensemble, 1)


def plan_scenarios(job: Job) -> dict[str, Scenario]:
    """Each scenario, checked. All use the job's seed, which pairs their replicates."""
    config = job.config
    configs = {name: config.overridden(("scenarios", name)) for name in config.spec.scenarios}
    for name, own in configs.items():
        if (own.spec.seed, own.spec.time.start) != (config.spec.seed, config.spec.time.start):
            with config.locating():
                raise InputError(
                    "scenarios share one `seed` and one `time.start`.",
                    "Set those outside `scenarios`.",
                    key=("scenarios", name),
                )
    return {
        name: plan_scenario(own, job.seed, job.progress)
        for name, own in (configs or {BASE_SCENARIO: config}).items()
    }


def run_simulation(job: Job) -> Run:
    scenarios = plan_scenarios(job)
    with job.running("simulate") as writer:
        job.write_config(writer, data=None)
        job.progress.stage("Simulating", sum(own.replicates for own in scenarios.values()))
        with writer.timing("simulation"):
            summaries = {name: _run(job, own) for name, own in scenarios.items()}
        write_trajectories(writer, summaries)
        results = {name: _results(own, summaries[name]) for name, own in scenarios.items()}
        writer.write_json("results.json", {"scenarios": results, "warnings": job.progress.warnings})
    return Run(writer.folder)


def _run(job: Job, scenario: Scenario) -> Summarised:
    ensemble = scenario.ensemble
    with scenario.config.locating():
        summarised = summarise_paths(
            job, ensemble, NO_UNKNOWNS, scenario.replicates, ensemble.times
        )
        solver = SOLVERS[str(ensemble.spec.method)]
        if "dt" in solver.options and not solver.is_stochastic:
            _recheck_step(ensemble, summarised, job.progress)
    return summarised


def _recheck_step(ensemble: Ensemble, summarised: Summarised, progress: Progress) -> None:
    """Warn if halving the step moves some compartment by a noticeable share of its peak."""
    model, dt = ensemble.system.model, ensemble.longest_step
    finer = replace(ensemble, spec=ensemble.spec.model_copy(update={"dt": dt / 2}))
    size = len(model.compartments)
    better = finer.run(range(1), NO_UNKNOWNS)[0, :, :size]
    gaps = np.abs(summarised.statistics["mean"][:, :size] - better).max(axis=0)
    shares = gaps / np.maximum(better.max(axis=0), 1e-9)
    if shares.max() > STEP_ERROR_LIMIT:
        progress.warn(
            f"The step is too long for the rates: halving it from {dt:g} moves "
            f"{model.compartments[shares.argmax()]} by {shares.max():.1%} of its peak. "
            "Shorten `solver.dt`, or use rk45."
        )


def _results(scenario: Scenario, summarised: Summarised) -> dict[str, Any]:
    model = scenario.ensemble.system.model
    final = summarised.statistics["mean"][-1]
    return {
        "solver": scenario.ensemble.spec.method,
        "replicates": scenario.replicates,
        "quantile_replicates": summarised.quantile_paths,
        "final_state": dict(zip(model.compartments, final, strict=False)),
        "derived": {
            n: evaluate(tree) for n, tree in model.derived.items() if model.is_constant(tree)
        },
    }
