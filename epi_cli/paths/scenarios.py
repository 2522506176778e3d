"""From a config with a value for every parameter to its simulator."""

import math
from dataclasses import dataclass, field, replace

from epi_cli.arrays import Floats
from epi_cli.data.inputs.reading import read_inputs
from epi_cli.data.tables.edges import read_edges
from epi_cli.errors import InputError
from epi_cli.model.build import build_model
from epi_cli.model.graph import Graph, graph_from_edges, square_lattice
from epi_cli.model.structure import Model
from epi_cli.paths.outcomes.measures import refuse_late_spans
from epi_cli.paths.simulate import NO_DRAWS, Simulator
from epi_cli.paths.steps import step_for_rates
from epi_cli.progress import Progress
from epi_cli.solvers.registry import SOLVERS, resolve_solver
from epi_cli.solvers.solver import headcount
from epi_cli.solvers.system import System
from epi_cli.spec.config import Config, at_key
from epi_cli.spec.schema.simulate import SimulateSpec

DEFAULT_REPLICATES = 100


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """One variation of a config, ready to simulate."""

    config: Config
    simulator: Simulator
    replicates: int
    is_step_free: bool
    """Whether the solver has a fixed step, which is left to the rates."""
    draws: Floats = field(default_factory=NO_DRAWS.copy)
    """The estimated parameters, with a row for each path or one for all."""
    first_state: Floats | None = None
    """(1, states), if the data give it in place of `initial`."""

    @property
    def model(self) -> Model:
        return self.simulator.model

    def with_model(self, model: Model) -> "Scenario":
        return replace(self, simulator=replace(self.simulator, system=System(model)))


def with_steps_for_rates(scenarios: dict[str, Scenario], progress: Progress) -> dict[str, Scenario]:
    """The scenarios with their free steps chosen. To stay paired, they share the shortest."""
    free = {name: each.simulator for name, each in scenarios.items() if each.is_step_free}
    steps: dict[str, float] = {}
    for name, simulator in free.items():
        draw, method = scenarios[name].draws[:1], simulator.solver.name
        with scenarios[name].config.locating():
            step = step_for_rates(simulator, progress, draw, scenarios[name].first_state)
        steps[method] = min(step, steps.get(method, step))
    for method, step in steps.items():
        if any(each.solver.name == method and each.settings.dt != step for each in free.values()):
            length = next(iter(free.values())).model.timeline.length(step)
            progress.note("step-shortened", f"For these rates, {method} takes steps of {length}.")
    return scenarios | {
        name: replace(scenarios[name], simulator=simulator.with_step(steps[simulator.solver.name]))
        for name, simulator in free.items()
    }


def ready_scenario(config: Config, seed: int, progress: Progress) -> Scenario:
    """One config's scenario, with any free step chosen."""
    return with_steps_for_rates({"": plan_scenario(config, seed, progress)}, progress)[""]


def plan_scenario(
    config: Config, seed: int, progress: Progress, model: Model | None = None
) -> Scenario:
    """Check that a config can be simulated, and set up its solver. Nothing is compiled yet.

    The `model` is by default that in which every parameter has its value.
    """
    with config.locating():
        model = model or build_model(config.spec, read_inputs(config, progress), estimate=False)
        refuse_late_spans(model, model.timeline.duration)
        _refuse_analyses(config.spec.simulate, model)
        settings = resolve_solver(config.spec.solver, model, progress)
        solver = SOLVERS[str(settings.method)]
        if "graph" in solver.options:
            with at_key("solver", "graph"):
                model = replace(
                    model, graph=_graph(config, headcount(model, solver.name), progress)
                )
        times = model.timeline.output_times()
        simulator = Simulator(system=System(model), settings=settings, times=times, seed=seed)
    replicates = config.spec.simulate.replicates
    if not solver.is_stochastic and (replicates or 1) > 1 and not model.estimated:
        progress.warn(
            "no-effect", f"simulate.replicates has no effect: {solver.name} has only one path."
        )
    return Scenario(
        config=config,
        simulator=simulator,
        replicates=(replicates or DEFAULT_REPLICATES) if solver.is_stochastic else 1,
        is_step_free=config.spec.solver.dt is None and solver.default_dt is not None,
    )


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
        if model.delayed_rates and getattr(settings, key):
            raise InputError(
                "this needs rates that follow from the state alone, so it takes no delayed(...) in them.",
                "Remove it, or write the delay with `model.stages`.",
                key=("simulate", key),
            )
        if model.policies and getattr(settings, key):
            raise InputError(
                "this needs rates that follow from the state alone, so it takes no policies.",
                "Remove it, or use it on a config without `policies`.",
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
            "isolated-people",
            f"{size - named} of the {size} people are on no edge, and so have no contacts.",
        )
    return graph_from_edges(edges, size)
