"""`epi check`: validate a config, and describe the model and the data found."""

from dataclasses import dataclass
from datetime import date
from typing import Any

import numpy as np

from epi_cli.analysis.theory.bifurcation import plan_bifurcation
from epi_cli.analysis.theory.facts import Theory
from epi_cli.data.dataset import Dataset
from epi_cli.data.wording import describe_periods
from epi_cli.errors import listing
from epi_cli.likelihoods.registry import LIKELIHOODS
from epi_cli.likelihoods.trajectory import TRAJECTORY
from epi_cli.model.shapes import SHAPES, Window
from epi_cli.model.structure import Model
from epi_cli.spec.fields import read_date
from epi_cli.spec.parser import DATE, PRECEDENCE, parse
from epi_cli.spec.schema.parameters import ShapeSpec
from epi_cli.spec.schema.root import Spec
from epi_cli.spec.tree import Call, names_in
from epi_cli.workflows.batch.sweep import refuse_too_many_tasks
from epi_cli.workflows.fitting.earlier_fit import with_start_values
from epi_cli.workflows.fitting.fit_data import load_data, needs_of
from epi_cli.workflows.fitting.plan import model_to_fit, plan_fit
from epi_cli.workflows.forecasting.forecast import chosen_series
from epi_cli.workflows.shared.job import Job
from epi_cli.workflows.simulation.optimize import control_model
from epi_cli.workflows.simulation.phase_plane import check_phase_plane
from epi_cli.workflows.simulation.scenarios import plan_scenarios

MAX_CHANGES = 12


@dataclass(frozen=True)
class Description:
    sections: dict[str, list[str]]
    theories: dict[str, dict[str, Any]]
    """What each scenario's model implies, where every parameter has a value."""
    commands: list[str]
    """The commands that the config is ready for."""


def check(job: Job) -> Description:
    """Everything that `fit` and `simulate` check before they start work."""
    job = with_start_values(job)
    spec = job.config.spec
    commands, plans, data, theories = [], [], None, {}
    with job.config.locating():
        if spec.sweep:
            refuse_too_many_tasks(spec.sweep)
        likelihood = LIKELIHOODS.get(spec.fit.likelihood or "", TRAJECTORY)
        model = model_to_fit(job.config, likelihood, Window())
        if spec.optimize:
            control_model(spec)
            commands.append("optimize")
    if model.unknowns and spec.data:
        plan = plan_fit(job.config, job.execution)
        data, periods = plan.data, plan.periods
        commands += ["fit", "predict"] if plan.binding.distributions else ["fit"]
        plans.append(
            f"fit: {len(model.unknowns)} unknowns, {plan.likelihood.name} likelihood, "
            f"{plan.binding.solver.method} solver, {plan.method}"
        )
        if plan.binding.distributions:
            chosen_series(plan)
    if not likelihood.own_model and all(_has_value(spec, name) for name in spec.priors):
        scenarios = plan_scenarios(job.config, job.seed, job.progress)
        commands += ["simulate", "compare-variants"] if len(spec.variants) > 1 else ["simulate"]
        for name, own in scenarios.items():
            with own.config.locating():
                plan_bifurcation(own.config)
            check_phase_plane(own)
            if theory := Theory.of(own.ensemble.system, own.config.spec, job.progress):
                theories[name] = theory.facts(own.ensemble.solver, job.progress)
        plans += [
            f"simulate {name}: {own.ensemble.spec.method} solver, {own.replicates} path(s)"
            for name, own in scenarios.items()
        ]
    elif not commands:
        plan_fit(job.config, job.execution)  # Explains what is missing.
    if spec.data and data is None:
        with job.config.locating():
            data = load_data(job.config, model, "rk45", job.execution)
        periods = describe_periods(data.dataset, needs_of(model).counted, model.timeline)
    sections = {
        "Equations": _equations(spec, model),
        "Parameters": _parameters(spec, model),
        "Observed": [f"{name} ~ {text}" for name, text in spec.observe.items()],
        "Data": [*_data(data.dataset, model), periods] if data else [],
        "Dated changes": _changes(spec, model, data.dataset if data else None),
        "Plan": plans,
    }
    return Description(
        {title: lines for title, lines in sections.items() if lines}, theories, commands
    )


def _has_value(spec: Spec, name: str) -> bool:
    written = spec.parameters.get(name)
    return (written.values if isinstance(written, ShapeSpec) else written) is not None


def _equations(spec: Spec, model: Model) -> list[str]:
    rates = []
    for transition in map(spec.model.transitions.__getitem__, model.transition_names):
        tree = parse(transition.rate)
        is_sum = isinstance(tree, Call) and PRECEDENCE.get(tree.function, 9) in (1, 2, 4)
        rates.append(f"({transition.rate})" if is_sum else transition.rate)
    lines = []
    for name, signs in zip(model.compartments, model.stoichiometry.T, strict=True):
        terms = [
            f"{'+' if s > 0 else '-'} {rate}" for s, rate in zip(signs, rates, strict=True) if s
        ]
        lines.append(f"d{name}/dt = {' '.join(terms).removeprefix('+ ') or 0}")
    return lines + [
        f"{name} = {text}" for name, text in (spec.model.derived | spec.derived).items()
    ]


def _parameters(spec: Spec, model: Model) -> list[str]:
    estimated = {unknown.parameter for unknown in model.unknowns}
    pinned = spec.fit.fixed if isinstance(spec.fit.fixed, dict) else {}
    lines = []
    for name in spec.parameters | spec.priors:
        written, facts = spec.parameters.get(name), []
        if isinstance(written, ShapeSpec):
            knots = [model.timeline.moment(day) for day in model.knots.get(name, (0.0,))]
            has_span = all(knots) and not SHAPES[written.shape].is_periodic
            span = f" from {knots[0]} to {knots[-1]}" if has_span else ""
            facts.append(f"{written.shape}, {len(knots)} knots{span}")
        elif written is not None:
            facts.append(written)
        if name in estimated:
            facts.append(f"estimated with prior {spec.priors[name]}")
        elif name in pinned:
            facts.append(f"fixed at {pinned[name]} when fitting")
        lines.append(f"{name}: {'; '.join(facts)}")
    return lines


def _data(dataset: Dataset, model: Model) -> list[str]:
    first, last = (model.timeline.label(day) for day in dataset.times[[0, -1]])
    places = (place for own in dataset.observations.values() for place in own.places[:1])
    origins = listing(dict.fromkeys(place.rpartition(":")[0] for place in places))
    lines = [f"{len(dataset.times)} rows of {origins}, from {first} to {last}", *dataset.notes]
    for name, own in dataset.observations.items():
        exact = own.values[~np.isnan(own.values)]
        span = (
            f"{exact.min():.10g} to {exact.max():.10g}, sum {exact.sum():.10g}"
            if exact.size
            else "no exact value"
        )
        censored = f", {own.is_censored.sum()} censored" if own.is_censored.any() else ""
        lines.append(f"{name}: {span}, {np.sum(~own.is_present)} missing{censored}")
    return list(dict.fromkeys(lines))


def _changes(spec: Spec, model: Model, dataset: Dataset | None) -> list[str]:
    """For each dated change, the first row of the data or of the results that it reaches."""
    timeline = model.timeline
    if not isinstance(timeline.start, date):
        return []
    days = {
        name: model.knots.get(name, ())[1:]
        for name, written in spec.parameters.items()
        if isinstance(written, ShapeSpec) and written.shape == "steps" and written.at
    }
    texts = {name: each.rate for name, each in spec.model.transitions.items()}
    texts |= {name: text for name, text in spec.parameters.items() if isinstance(text, str)}
    for name, text in texts.items():
        dates = filter(DATE.fullmatch, names_in(parse(text)))
        days[name] = tuple(timeline.day(read_date(each)) for each in dates)
    days |= {f"the phase {name}": (day,) for name, day in model.phases.items()}
    ends = timeline.output_times() if dataset is None else dataset.times
    lines = [
        f"{name}: from the end of {timeline.moment(day)}, so the first row to feel it is that of "
        f"{timeline.moment(ends[ends > day][0])}"
        for name, own in days.items()
        for day in own
        if 0 < day < ends[-1]
    ]
    if len(lines) > MAX_CHANGES:
        return [*lines[:MAX_CHANGES], f"and {len(lines) - MAX_CHANGES} more"]
    return lines
