"""Planning, running and saving the scenarios of a simulation."""

from dataclasses import replace
from functools import partial

from epi_cli.analysis.checks import after_simulation, before_simulation
from epi_cli.analysis.diagnostics.rates import refuse_outgrown_population
from epi_cli.analysis.path_summary import Measure, PathSummary, summarise_paths
from epi_cli.arrays import Floats
from epi_cli.errors import InputError
from epi_cli.inference.fit_data import FitData, load_data, save_data
from epi_cli.model.changes import BASE_SCENARIO, scenario_configs
from epi_cli.model.events import with_restarts
from epi_cli.paths.scenarios import Scenario, plan_scenario, with_steps_for_rates
from epi_cli.spec.config import Config
from epi_cli.spec.schema.data import DataSpec
from epi_cli.spec.schema.solver import GraphSpec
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
    configs = scenario_configs(job.config) or {BASE_SCENARIO: job.config}
    return {name: checked_scenario(config, job) for name, config in configs.items()}


def ready_scenarios(job: Job) -> dict[str, Scenario]:
    return with_steps_for_rates(plan_scenarios(job), job.progress)


def run_scenario(
    scenario: Scenario, job: Job, measure: Measure | None = None, times: Floats | None = None
) -> PathSummary:
    """The summary at the output times. `measure` sees the paths at `times`, which include those."""
    simulator, count = scenario.simulator, scenario.replicates
    running = simulator if times is None else replace(simulator, times=times)
    in_blocks = partial(running.map, count=count, jobs=job.jobs)
    with scenario.config.locating():
        summary = summarise_paths(
            in_blocks,
            scenario.model,
            count,
            simulator.times,
            job.config.spec.output,
            job.progress,
            measure=measure,
            measures_all_times=times is not None,
        )
        refuse_outgrown_population(scenario.model, summary.statistics["mean"])
        if not scenario.is_step_free:
            job.progress.report(*after_simulation(simulator))
    return summary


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
