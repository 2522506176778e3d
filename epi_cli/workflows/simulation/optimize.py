"""`epi optimize`: the best path of a parameter, under a cost and limits."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from epi_cli.analysis.optimal_control import ControlProblem, best_plan
from epi_cli.arrays import Floats
from epi_cli.data.inputs.reading import read_inputs
from epi_cli.errors import InputError, suggest
from epi_cli.lazy import pd
from epi_cli.model.build import build_model
from epi_cli.model.strata.inputs import held_inputs
from epi_cli.model.strata.values import nested
from epi_cli.model.structure import Model
from epi_cli.progress import Progress
from epi_cli.solvers.system import System
from epi_cli.spec.config import Config, at_key
from epi_cli.spec.dimensions import dimension_names, strata_of
from epi_cli.spec.parser import parse
from epi_cli.spec.schema.fit import FitSpec
from epi_cli.spec.schema.optimize import OptimizeSpec
from epi_cli.spec.schema.parameters import ShapeSpec
from epi_cli.spec.tree import Call, Number, Piecewise, apply
from epi_cli.spec.unparse import unparse
from epi_cli.store.run import Run
from epi_cli.workflows.shared.job import Job
from epi_cli.workflows.shared.paths import write_trajectories
from epi_cli.workflows.simulation.scenarios import Scenario, plan_scenario, run_scenario

DEFAULT_DT = 0.5


def optimize(
    config: str | Path,
    overrides: Sequence[str] = (),
    *,
    seed: int | None = None,
    jobs: int | None = None,
    out: str | Path | None = None,
    plots: bool = True,
) -> Run:
    """Find the plan that a config file asks for. The arguments are those of `epi optimize`."""
    return run_optimization(Job.load(config, overrides, seed=seed, jobs=jobs, out=out, plots=plots))


def _excess(limit: str) -> str:
    """An expression that is at most 0 where the limit holds."""
    tree = parse(limit)
    if not isinstance(tree, Call) or tree.function[0] not in "<>":
        raise InputError("a limit is one inequality.", "For example `H <= 5000`.")
    return unparse(
        apply("-", *(tree.arguments if tree.function[0] == "<" else tree.arguments[::-1]))
    )


def control_model(config: Config) -> tuple[OptimizeSpec, Model]:
    """A model whose unknowns are the controls' knots, and which observes the costs and the limits."""
    spec = config.spec
    if (settings := spec.optimize) is None:
        raise InputError(
            "there is nothing to optimise.",
            "Add, for example, `optimize: {controls: {beta: {every: 7, low: 0.1, high: 0.4}}, "
            "running_cost: (0.4 - beta)^2, limits: [I <= 1000]}`.",
            key=("optimize",),
        )
    parameters, priors = dict(spec.parameters), {}
    for name, control in settings.controls.items():
        if name not in parameters or control.low >= control.high:
            raise InputError(
                "a control needs `low` under `high`, and a value under `parameters` for doing nothing.",
                suggest(name, parameters, "The parameters are"),
                key=("optimize", "controls", name),
            )
        parameters[name] = ShapeSpec(
            shape=control.shape, every=control.every, by=getattr(parameters[name], "by", [])
        )
        priors[name] = f"uniform({control.low!r}, {control.high!r})"
    with at_key("optimize", "limits"):
        texts = [settings.running_cost, settings.terminal_cost, *map(_excess, settings.limits)]
    observe = {f"term{index}": f"normal({text}, 1)" for index, text in enumerate(texts)}
    changes = {"parameters": parameters, "priors": spec.priors | priors, "observe": observe}
    fixed = FitSpec(fixed=[name for name in spec.priors if name not in priors])
    try:
        controlled = spec.model_copy(update={**changes, "fit": fixed})
        model = build_model(controlled, read_inputs(config), estimate=True)
    except InputError as error:
        error.key = ("optimize",) if error.key[:1] == ("observe",) else error.key
        raise
    for term, key in ("term0", "running_cost"), ("term1", "terminal_cost"):
        if dims := model.strata.series.get(term):
            raise InputError(
                f"this differs by {dimension_names(dims)}, but a cost is one number.",
                "Add it up with sum(...).",
                key=("optimize", key),
            )
    return settings, model


def _limit_names(settings: OptimizeSpec, model: Model) -> list[str]:
    """Each limit's text, once for each stratum in which it holds."""
    return [
        f"{limit} for {', '.join(labels)}" if labels else limit
        for index, limit in enumerate(settings.limits, 2)
        for labels in strata_of(model.strata.series.get(f"term{index}", ()))
    ]


def run_optimization(job: Job) -> Run:
    config = job.config
    with config.locating():
        settings, model = control_model(config)
    baseline, limits = plan_scenario(config, job.seed, Progress()), _limit_names(settings, model)
    for warning in (
        *read_inputs(config).warnings,
        *held_inputs(model.inputs, model.timeline, model.timeline.duration),
    ):
        job.progress.warn(warning)
    with job.running("optimize") as writer:
        job.write_config(writer, data=None)
        job.progress.stage("Optimising")
        with writer.timing("optimising"):
            problem = ControlProblem(model, config.spec.solver.dt or DEFAULT_DT)
            shares, worst, has_converged = best_plan(problem, limits)
        knots = _plan_table(model, problem.knots(shares))
        writer.write_table("plan.csv", knots)
        planned = _config_following_plan(config, settings, model, problem.knots(shares))
        replace(job, config=planned).write_config(writer, "plan.yaml", data=None)
        job.progress.stage("Simulating", 2 * baseline.replicates)
        scenarios = {
            "optimal": plan_scenario(planned, job.seed, Progress()),
            "do_nothing": _with_controls_reported(baseline, settings),
        }
        write_trajectories(
            writer,
            {
                name: run_scenario(own, None, job.config.spec.output, job.execution)
                for name, own in scenarios.items()
            },
        )
        problems = [] if has_converged else ["The search stopped early. Try fewer knots."]
        results = {
            "converged": has_converged,
            "verdict": "The plan keeps to the limits"
            + (", and no small change makes it cheaper." if has_converged else "."),
            "problems": problems,
            "cost": problem.cost(shares),
            "room_to_spare": dict(zip(limits, -worst, strict=True)),
        }
        writer.write_json("results.json", results | {"warnings": job.progress.warnings})
    return Run(writer.folder)


def _plan_table(model: Model, values: Floats) -> pd.DataFrame:
    """`plan.csv`: a row for each knot of each control."""
    parameters = [unknown.parameter for unknown in model.unknowns]
    days = np.concatenate(
        [np.resize(model.knots[name], parameters.count(name)) for name in dict.fromkeys(parameters)]
    )
    return pd.DataFrame(
        {
            "parameter": parameters,
            "time": days + model.timeline.origin,
            "date": model.timeline.dates(days),
            "value": values,
            **model.strata.columns(model.unknown_names),
        }
    )


def _config_following_plan(
    config: Config, settings: OptimizeSpec, model: Model, values: Floats
) -> Config:
    """The config with each control following the plan."""
    knots, dims = model.by_parameter(values), model.strata.estimated
    shapes = {
        name: ShapeSpec(
            shape=own.shape,
            every=own.every,
            by=[dimension.name for dimension in dims.get(name, ())],
            values=nested(knots[name], dims.get(name, ())),
        )
        for name, own in settings.controls.items()
    }
    written, spec = (
        own.model_copy(update={"parameters": own.parameters | shapes})
        for own in (config.written, config.spec)
    )
    return replace(config, written=written, spec=spec)


def _with_controls_reported(scenario: Scenario, settings: OptimizeSpec) -> Scenario:
    """The scenario with the controls reported over time, even where they are constant."""
    model = scenario.model
    level = {
        name: apply("+", model.parameters[name], Piecewise((), (Number(0.0),)))
        for control in settings.controls
        for name in model.strata.names(control)
    }
    system = System(replace(model, parameters={**model.parameters, **level}))
    return replace(scenario, ensemble=replace(scenario.ensemble, system=system))
