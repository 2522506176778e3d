"""Planning, running and saving the scenarios of a simulation."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from epi_cli.analysis.checks import after_simulation, before_simulation
from epi_cli.analysis.decisions.contrasts import check_comparison, compare
from epi_cli.analysis.diagnostics.endemic import endemic_findings, refuse_other_starts
from epi_cli.analysis.diagnostics.rates import refuse_outgrown_population
from epi_cli.analysis.path_summary import Measure, PathSummary, summarise_paths
from epi_cli.arrays import Floats
from epi_cli.errors import InputError
from epi_cli.inference.fit_data import FitData, load_data, save_data
from epi_cli.model.changes import BASE_SCENARIO, scenario_configs
from epi_cli.model.decisions.outcomes import with_some_outcomes
from epi_cli.model.events import with_restarts
from epi_cli.paths.outcomes.measures import Measures, joined_measures, measures_of
from epi_cli.paths.outcomes.times import times_for_outcomes
from epi_cli.paths.paths import Paths
from epi_cli.paths.scenarios import Scenario, plan_scenario, with_steps_for_rates
from epi_cli.spec.config import Config
from epi_cli.spec.schema.data import DataSpec
from epi_cli.spec.schema.solver import GraphSpec
from epi_cli.store.decisions import write_decisions
from epi_cli.store.writer import RunWriter
from epi_cli.workflows.shared.job import Job


def checked_scenario(config: Config, job: Job) -> Scenario:
    """A config that is ready to simulate. All of a job's use its seed, which pairs their replicates."""
    scenario = plan_scenario(config, job.seed, job.progress)
    with config.locating():
        job.progress.report(*before_simulation(scenario.model))
        if data := _restart_data(scenario, job):
            scenario = scenario.with_model(with_restarts(scenario.model, data.dataset))
    return scenario


def _restart_data(scenario: Scenario, job: Job) -> FitData | None:
    """The data from which phases restart, if any does. Synthetic data follow the model as it is."""
    spec = scenario.config.spec
    restarting = [name for name, phase in spec.phases.items() if phase.restart]
    if restarting and not spec.tables:
        raise InputError(
            "there are no data to restart from.",
            "Add `data`, or remove this.",
            key=("phases", restarting[0], "restart"),
        )
    if not restarting or any(table.simulate is not False for table in spec.tables.values()):
        return None
    return load_data(scenario.config, scenario.model, scenario.simulator.solver.name, job.execution)


def saved_data(job: Job, writer: RunWriter, scenario: Scenario) -> DataSpec | list[DataSpec] | None:
    """The `data` of a simulation's saved config, which needs them only for its restarts."""
    if data := _restart_data(scenario, job):
        return save_data(writer, data, scenario.model)
    return (
        job.config.spec.data
        if any(phase.restart for phase in job.config.spec.phases.values())
        else None
    )


def plan_scenarios(job: Job) -> dict[str, Scenario]:
    config = with_some_outcomes(job.config) if job.config.spec.compare else job.config
    configs = scenario_configs(config) or {BASE_SCENARIO: config}
    scenarios = {name: checked_scenario(each, job) for name, each in configs.items()}
    refuse_other_starts(scenarios)
    with config.locating():
        check_comparison(
            config.spec.compare, {name: each.model for name, each in scenarios.items()}
        )
    return scenarios


def ready_scenarios(job: Job) -> dict[str, Scenario]:
    return with_steps_for_rates(plan_scenarios(job), job.progress)


def run_scenario(
    scenario: Scenario,
    job: Job,
    measure: Measure | None = None,
    times: Floats | None = None,
    look: Callable[[Paths], None] | None = None,
    also_at: Floats | None = None,
) -> PathSummary:
    """The summary at the output times. `measure` sees the paths at `times`, which include those.

    `look` sees each block of them, with the times `also_at` among theirs.
    """
    simulator, count, model = scenario.simulator, scenario.replicates, scenario.model
    blocks: dict[int, Measures] = {}

    def visit(paths: Paths) -> None:
        if model.outcomes or model.policies:
            blocks[paths.first] = measures_of(paths, is_smooth=not simulator.solver.is_stochastic)
        if look:
            look(paths)

    with scenario.config.locating():
        job.progress.report(*endemic_findings(simulator.system, scenario.draws))
        running = simulator if times is None else replace(simulator, times=times)
        if also_at is not None:
            running = replace(running, times=np.union1d(running.times, also_at))
        if model.outcomes:
            running = replace(
                running, times=times_for_outcomes(running, scenario.draws, scenario.first_state)
            )
        in_blocks = partial(
            running.map,
            draws=scenario.draws,
            count=count,
            states=scenario.first_state,
            jobs=job.jobs,
        )
        summary = summarise_paths(
            in_blocks,
            scenario.model,
            count,
            simulator.times,
            job.config.spec.output,
            job.progress,
            visit=visit,
            measure=measure,
            measured_times=times,
        )
        refuse_outgrown_population(scenario.model, summary.statistics["mean"])
        if not scenario.is_step_free and not model.estimated:
            job.progress.report(*after_simulation(simulator))
    if not blocks:
        return summary
    return replace(summary, measures=joined_measures([blocks[first] for first in sorted(blocks)]))


def save_decisions(
    job: Job, writer: RunWriter, summaries: Mapping[str, PathSummary]
) -> dict[str, Any] | None:
    """Compare the scenarios' outcomes, and write the tables. Return `decisions` for `results.json`."""
    measures = {name: each.measures for name, each in summaries.items() if each.measures}
    comparison = compare(measures, job.config.spec.compare)
    return write_decisions(writer, measures, [comparison] if comparison else [])


def write_simulation_config(job: Job, writer: RunWriter, scenarios: dict[str, Scenario]) -> None:
    """Save the config, and beside it a copy of each edge list that it uses."""
    solver, changes = job.config.spec.solver, dict(job.config.spec.scenarios)
    for index, (name, scenario) in enumerate(scenarios.items()):
        if scenario.model.graph and isinstance(scenario.config.spec.solver.graph, GraphSpec):
            source = scenario.config.path_at(("solver", "graph", "path"))
            writer.copy(source, copy := f"edges{index or ''}{source.suffix}")
            if name in changes:
                changes[name] = changes[name] | {"solver.graph.path": copy}
            else:
                solver = solver.model_copy(update={"graph": GraphSpec(path=copy)})
    job.write_config(
        writer,
        data=saved_data(job, writer, next(iter(scenarios.values()))),
        solver=solver,
        scenarios=changes,
    )
