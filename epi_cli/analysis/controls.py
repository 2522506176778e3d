"""From a config's `optimize` section to a problem of optimal control, and from its answer to a config."""

from dataclasses import replace
from typing import Any

import numpy as np

from epi_cli.analysis.optimal_control import with_counts_as_rates
from epi_cli.arrays import Floats
from epi_cli.data.inputs.reading import read_inputs
from epi_cli.errors import InputError, suggest
from epi_cli.model.build import build_model
from epi_cli.model.changes import following_plan
from epi_cli.model.copies import write_out
from epi_cli.model.strata.values import nested
from epi_cli.model.structure import Model
from epi_cli.paths.paths import Paths
from epi_cli.paths.scenarios import Scenario, ready_scenario
from epi_cli.paths.simulate import MAX_PATH_VALUES
from epi_cli.progress import Progress
from epi_cli.solvers.parts.grid import make_grid
from epi_cli.spec.config import Config, at_key
from epi_cli.spec.dimensions import dimension_names, strata_of
from epi_cli.spec.evaluate import evaluate
from epi_cli.spec.overrides import ParameterSections
from epi_cli.spec.parser import parse
from epi_cli.spec.schema.fit import FitSpec
from epi_cli.spec.schema.model import variant_name
from epi_cli.spec.schema.optimize import OptimizeSpec
from epi_cli.spec.schema.parameters import ShapeSpec
from epi_cli.spec.schema.root import Spec
from epi_cli.spec.timeline import snap
from epi_cli.spec.tree import Call, Name, Node, apply, substituted
from epi_cli.spec.unparse import unparse

PLANNED = " as planned"
"""Ends the name of the shape that a control follows, which no name of a user's can."""
_TERM = "control term "

CHECKED_PATHS = 400
SAFE_SHARE = 0.95
"""Under a stochastic solver, the share of the paths that must keep to each limit."""
_CHECKED_TIMES = 4001


def _excess(limit: str) -> Node:
    """An expression that is at most 0 where the limit holds."""
    tree = parse(limit)
    if not isinstance(tree, Call) or tree.function[0] not in "<>":
        raise InputError("a limit is one inequality.", "For example `H <= 5000`.")
    return apply("-", *(tree.arguments if tree.function[0] == "<" else tree.arguments[::-1]))


def settings_of(spec: Spec) -> OptimizeSpec:
    if spec.optimize is None:
        raise InputError(
            "there is nothing to optimise.",
            "Add, for example, `optimize: {controls: {beta: {every: 7, low: 0.1, high: 0.4}}, "
            "running_cost: (0.4 - beta)^2, limits: [I <= 1000]}`.",
            key=("optimize",),
        )
    if spec.starts_endemic:
        raise InputError(
            "a plan would move the endemic state that it starts from.",
            "Give that state's counts here. `epi simulate` shows them.",
            key=("initial",),
        )
    return spec.optimize


def controlled_names(spec: Spec) -> dict[str, list[str]]:
    """For each control, the parameters that follow it: itself, or each variant's copy."""
    variants = write_out(spec).variants
    return {
        name: [variant_name(name, v) for v in spec.variants]
        if variants and name in variants.copied
        else [name]
        for name in settings_of(spec).controls
    }


def _with_terms(spec: Spec) -> Spec:
    """The config that also observes the running and terminal costs, and the excess over each limit."""
    settings = settings_of(spec)
    with at_key("optimize", "limits"):
        terms = [
            parse(settings.running_cost),
            parse(settings.terminal_cost),
            *map(_excess, settings.limits),
        ]
    # A control gives all its copies one value.
    one_copy = {name: Name(copies[0]) for name, copies in controlled_names(spec).items()}
    observe = {
        f"{_TERM}{index}": f"normal({unparse(substituted(term, one_copy))}, 1)"
        for index, term in enumerate(terms)
    }
    return spec.model_copy(update={"observe": spec.observe | observe})


def _only_terms(model: Model) -> Model:
    terms = {name: term for name, term in model.observations.items() if name.startswith(_TERM)}
    return replace(model, observations=terms, covariates=())


def control_model(config: Config) -> Model:
    """A model that estimates the controls' knots, and which observes only the costs and the limits."""
    spec, sections = config.spec, ParameterSections(config.document)
    if spec.policies:
        raise InputError(
            "a policy makes the cost jump, so a plan cannot be optimised under one.",
            "Move it into a scenario, which is then simulated on top of the plan. To tune its threshold, "
            "sweep over that with `outcomes`.",
            key=("policies",),
        )
    shapes, priors, written_out = {}, {}, write_out(spec).spec.parameters
    for (name, control), copies in zip(
        settings_of(spec).controls.items(), controlled_names(spec).values(), strict=True
    ):
        if not sections.is_declared(name) or control.low >= control.high:
            raise InputError(
                "a control needs `low` under `high`, and a value under `parameters` for doing nothing.",
                suggest(name, written_out, "The parameters are"),
                key=("optimize", "controls", name),
            )
        by = getattr(
            written_out.get(copies[0], spec.parameters.get(sections.written_name(name)[0])),
            "by",
            [],
        )
        shapes[name + PLANNED] = ShapeSpec(shape=control.shape, every=control.every, by=by)
        priors[name + PLANNED] = f"uniform({control.low!r}, {control.high!r})"
    controlled = {
        "parameters": spec.parameters | shapes,
        "priors": spec.priors | priors,
        "changes": [*spec.changes, {name.removesuffix(PLANNED): f"`{name}`" for name in shapes}],
        "fit": FitSpec(fixed=list(spec.priors)),
    }
    try:
        model = build_model(
            _with_terms(spec).model_copy(update=controlled), read_inputs(config), estimate=True
        )
    except InputError as error:
        is_of_term = error.key[:1] == ("observe",) and _TERM in str(error.key)
        error.key = ("optimize",) if is_of_term else error.key
        raise
    for index, key in enumerate(("running_cost", "terminal_cost")):
        if dims := model.strata.series.get(f"{_TERM}{index}"):
            raise InputError(
                f"this differs by {dimension_names(dims)}, but a cost is one number.",
                "Add it up with sum(...).",
                key=("optimize", key),
            )
    return _only_terms(model)


def limit_names(model: Model) -> list[str]:
    """Each limit's text, once for each stratum in which it holds."""
    return [
        f"{limit} for {', '.join(labels)}" if labels else limit
        for index, limit in enumerate(settings_of(model.spec).limits, 2)
        for labels in strata_of(model.strata.series.get(f"{_TERM}{index}", ()))
    ]


def planned_config(config: Config, model: Model, values: Floats) -> Config:
    """The config with each control following the plan whose knots have these values."""
    knots, shapes = model.by_parameter(values), dict[str, Any]()
    for name, control in settings_of(config.spec).controls.items():
        dims = model.strata.estimated.get(name + PLANNED, ())
        shapes[name] = {
            "shape": control.shape,
            "every": control.every / model.timeline.unit_days,
            "by": [dimension.name for dimension in dims],
            "values": nested(knots[name + PLANNED], dims),
        }
    return following_plan(config, shapes)


def worst_excess(config: Config, seed: int, jobs: int) -> Floats:
    """The greatest excess over each limit under a config's own solver.

    For a stochastic solver it is the excess that `SAFE_SHARE` of the paths stay within.
    """
    scenario = ready_scenario(replace(config, spec=_with_terms(config.spec)), seed, Progress())
    simulator = replace(scenario.simulator, times=_times_to_check(scenario))
    terms = with_counts_as_rates(_only_terms(scenario.model), simulator.times).observations
    limits = [term.arguments[0] for term in terms.values()][2:]

    def worst_of(paths: Paths) -> Floats:
        variables, worst = paths.variables(), np.empty((len(paths), len(limits)))
        for column, limit in enumerate(limits):
            excess = np.broadcast_to(evaluate(limit, variables), paths.values.shape[:2])
            worst[:, column] = excess[:, 1:].max(axis=1)
        return worst

    count = max(scenario.replicates, CHECKED_PATHS) if simulator.solver.is_stochastic else 1
    with config.locating():
        by_path = np.concatenate(list(simulator.map(worst_of, count=count, jobs=jobs)))
    return np.asarray(np.quantile(by_path, SAFE_SHARE, axis=0, method="higher"))


def _times_to_check(scenario: Scenario) -> Floats:
    """A fine grid for an adaptive solver. For any other its own steps, which more times would change."""
    simulator = scenario.simulator
    if "tolerance" not in simulator.solver.options:
        return make_grid(simulator.system.rates, simulator.times, simulator.settings.dt).times
    count = min(_CHECKED_TIMES, MAX_PATH_VALUES // 2 // simulator.system.path_width)
    fine = snap(np.linspace(0, simulator.times[-1], count))
    return make_grid(simulator.system.rates, np.union1d(fine, simulator.times), None).times
