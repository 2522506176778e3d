"""Planning, running and saving the scenarios of a simulation."""

from functools import partial

from epi_cli.analysis.checks import after_simulation, before_simulation, warn_of
from epi_cli.analysis.path_summary import Measure, PathSummary, summarise_paths
from epi_cli.model.changes import BASE_SCENARIO, scenario_configs
from epi_cli.paths.scenarios import Scenario, plan_scenario
from epi_cli.spec.config import Config
from epi_cli.spec.schema.solver import GraphSpec
from epi_cli.store.writer import RunWriter
from epi_cli.workflows.shared.job import Job


def checked_scenario(config: Config, job: Job) -> Scenario:
    """A config that is ready to simulate. All of a job's use its seed, which pairs their replicates."""
    scenario = plan_scenario(config, job.seed, job.progress)
    with config.locating():
        warn_of(before_simulation(scenario.model), job.progress)
    return scenario


def plan_scenarios(job: Job) -> dict[str, Scenario]:
    configs = scenario_configs(job.config) or {BASE_SCENARIO: job.config}
    return {name: checked_scenario(config, job) for name, config in configs.items()}


def run_scenario(scenario: Scenario, job: Job, measure: Measure | None = None) -> PathSummary:
    simulator, count = scenario.simulator, scenario.replicates
    in_blocks = partial(simulator.map, count=count, jobs=job.jobs)
    with scenario.config.locating():
        summary = summarise_paths(
            in_blocks,
            scenario.model,
            count,
            simulator.times,
            job.config.spec.output,
            job.progress,
            measure=measure,
        )
        warn_of(after_simulation(simulator), job.progress)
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
    job.write_config(writer, data=None, solver=solver, scenarios=changes)
