"""Planning and running the scenarios of a simulation."""

import math
from dataclasses import dataclass, replace

import numpy as np

from epi_cli.analysis.delay_checks import refuse_long_delays, sample_delays
from epi_cli.analysis.likely_mistakes import model_mistakes
from epi_cli.analysis.step_error import step_error
from epi_cli.data.inputs.reading import read_inputs
from epi_cli.data.tables.edges import read_edges
from epi_cli.errors import InputError
from epi_cli.execution import Execution
from epi_cli.model.build import build_model
from epi_cli.model.graph import Graph, graph_from_edges, square_lattice
from epi_cli.model.strata.inputs import held_inputs
from epi_cli.model.structure import Model
from epi_cli.progress import Progress
from epi_cli.solvers.ensemble import Ensemble
from epi_cli.solvers.registry import SOLVERS, resolve_solver
from epi_cli.solvers.solver import headcount
from epi_cli.solvers.system import System
from epi_cli.spec.config import Config, at_key
from epi_cli.spec.schema.runs import OutputSpec
from epi_cli.spec.schema.simulate import SimulateSpec
from epi_cli.spec.schema.solver import GraphSpec
from epi_cli.store.writer import RunWriter
from epi_cli.workflows.shared.job import Job
from epi_cli.workflows.shared.paths import BASE_SCENARIO, Measure, PathSummary, summarise_paths

DEFAULT_REPLICATES = 100
NO_UNKNOWNS = np.zeros((1, 0))
"""The draws of a model in which every parameter has a value."""


@dataclass(frozen=True)
class Scenario:
    """One variation of a config, ready to simulate."""

    config: Config
    ensemble: Ensemble
    replicates: int

    @property
    def model(self) -> Model:
        return self.ensemble.system.model


def plan_scenario(config: Config, seed: int, progress: Progress) -> Scenario:
    """Check that a config can be simulated, and set up its solver. Nothing is compiled yet."""
    with config.locating():
        inputs = read_inputs(config, progress)
        model = build_model(config.spec, inputs, estimate=False, changes=config.changes)
        _refuse_analyses(config.spec.simulate, model)
        settings = resolve_solver(config.spec.solver, model, progress)
        solver = SOLVERS[str(settings.method)]
        refuse_long_delays(model, sample_delays(model), model.timeline.duration)
        if "graph" in solver.options:
            with at_key("solver", "graph"):
                model = replace(
                    model, graph=_graph(config, headcount(model, solver.name), progress)
                )
        ensemble = Ensemble(
            system=System(model), spec=settings, times=model.timeline.output_times(), seed=seed
        )
    for mistake in model_mistakes(config.spec, model):
        progress.warn(mistake)
    for warning in held_inputs(model.inputs, model.timeline, model.timeline.duration):
        progress.warn(warning)
    if any(phase.restart for phase in config.spec.phases.values()):
        progress.warn("A simulation has no data, so its phases do not restart.")
    replicates = config.spec.simulate.replicates
    if solver.is_stochastic:
        return Scenario(config, ensemble, replicates or DEFAULT_REPLICATES)
    if (replicates or 1) > 1:
        progress.warn(f"simulate.replicates has no effect: {solver.name} has only one path.")
    return Scenario(config, ensemble, 1)


def _refuse_analyses(settings: SimulateSpec, model: Model) -> None:
    """Refuse the analyses that cannot be made of this model."""
    if settings.linear_noise and model.noisy:
        raise InputError(
            "the linear noise approximation leaves out the `noise` on rates, so its bands would be too "
            "narrow.",
            "Remove it, and simulate replicates with `solver.method: binomial`.",
            key=("simulate", "linear_noise"),
        )
    for key in "linear_noise", "bifurcation", "phase_plane":
        if model.strata and getattr(settings, key):
            raise InputError(
                "this works on the few compartments of one population, so it takes no dimensions.",
                "Remove it, or use it on a config without `dimensions`.",
                key=("simulate", key),
            )


def _graph(config: Config, size: int, progress: Progress) -> Graph:
    written, side = config.spec.solver.graph, math.isqrt(size)
    if written is None:
        raise InputError(
            "the network solver needs a graph.",
            "Write `graph: lattice`, or `graph: {path: edges.csv}` for a list of edges.",
        )
    if written == "lattice":
        if side * side != size or side < 3:
            raise InputError(
                f"a square lattice cannot hold {size} people.",
                f"Make the population a square, such as {max(side, 3) ** 2}.",
            )
        return square_lattice(side)
    edges, named = read_edges(config.path_at(("solver", "graph", "path")), progress)
    if named > size:
        raise InputError(
            f"the edges join {named} people, but there are {size}.", "Raise `population`."
        )
    if named < size:
        progress.warn(
            f"{size - named} of the {size} people are on no edge, and so have no contacts."
        )
    return graph_from_edges(edges, size)


def plan_scenarios(config: Config, seed: int, progress: Progress) -> dict[str, Scenario]:
    """Each scenario, checked. All use the one seed, which pairs their replicates."""
    configs = scenario_configs(config) or {BASE_SCENARIO: config}
    return {name: plan_scenario(own, seed, progress) for name, own in configs.items()}


def scenario_configs(config: Config) -> dict[str, Config]:
    configs = {name: config.scenario(name) for name in config.spec.scenarios}
    for name, own in configs.items():
        shared = [(each.seed, each.time.start, each.dimensions) for each in (own.spec, config.spec)]
        if shared[0] != shared[1]:
            with config.locating():
                raise InputError(
                    "scenarios share one `seed` and one `time.start`, and any `dimensions`.",
                    "Set those outside `scenarios`.",
                    key=("scenarios", name),
                )
    return configs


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


def run_scenario(
    scenario: Scenario, measure: Measure | None, output: OutputSpec, execution: Execution
) -> PathSummary:
    ensemble = scenario.ensemble
    with scenario.config.locating():
        paths_summary = summarise_paths(
            ensemble,
            NO_UNKNOWNS,
            scenario.replicates,
            ensemble.times,
            output,
            execution,
            measure=measure,
        )
        is_fixed_step = "dt" in ensemble.solver.options and not ensemble.solver.is_stochastic
        if is_fixed_step and (complaint := step_error(ensemble, NO_UNKNOWNS)):
            execution.progress.warn(complaint)
    return paths_summary
