"""`epi check`: validate a config, and describe the model and the data found."""

from dataclasses import dataclass, replace
from datetime import date
from typing import Any

import numpy as np

from epi_cli.analysis.controls import control_model
from epi_cli.analysis.diagnostics.endemic import endemic_findings
from epi_cli.analysis.theory.bifurcation import plan_bifurcation
from epi_cli.analysis.theory.facts import Theory
from epi_cli.analysis.theory.phase_plane import check_phase_plane
from epi_cli.data.dataset import Dataset
from epi_cli.data.inputs.reading import read_inputs
from epi_cli.data.periods.wording import describe_periods
from epi_cli.errors import NoRowsError, listing
from epi_cli.forecasting.forecast import chosen_series
from epi_cli.hubs.planning import plan_hub
from epi_cli.inference.fit_data import load_data, needs_of
from epi_cli.inference.methods import EVALUATE
from epi_cli.inference.plan import model_to_fit, plan_fit
from epi_cli.likelihoods.registry import LIKELIHOODS
from epi_cli.likelihoods.trajectory import TRAJECTORY
from epi_cli.model.shapes import SHAPES, Window, dated_labels
from epi_cli.model.strata.wording import describe_dimensions, describe_inputs, describe_start
from epi_cli.model.structure import Model
from epi_cli.spec.dimensions import by_base_name, dimension_names
from epi_cli.spec.fields import Nested, as_list, read_date
from epi_cli.spec.parser import DATE, PRECEDENCE, parse
from epi_cli.spec.schema.parameters import ShapeSpec
from epi_cli.spec.schema.root import Spec
from epi_cli.spec.tree import Call, names_in
from epi_cli.workflows.batch.sweep import refuse_too_many_tasks
from epi_cli.workflows.fitting.earlier.learnt_priors import plan_earlier_fit
from epi_cli.workflows.fitting.earlier.start_values import with_start_values
from epi_cli.workflows.shared.job import Job
from epi_cli.workflows.simulation.scenarios import plan_scenarios

MAX_CHANGES = 12
MAX_SERIES = 25


@dataclass(frozen=True)
class Description:
    sections: dict[str, list[str]]
    theories: dict[str, dict[str, Any]]
    """What each scenario's model implies, where every parameter has a value."""
    commands: list[str]
    """The commands that the config is ready for."""
    unit: str


def check(job: Job) -> Description:
    """Everything that `fit` and `simulate` check before they start work."""
    job = with_start_values(job)
    spec = job.config.spec
    commands, plans, data, theories, simulated = [], [], None, {}, None
    with job.config.locating():
        if spec.sweep:
            refuse_too_many_tasks(spec.sweep)
        likelihood = LIKELIHOODS.get(spec.fit.likelihood or "", TRAJECTORY)
        model = model_to_fit(job.config, likelihood, Window())
        spec = model.spec
        if spec.optimize:
            control_model(job.config)
            commands.append("optimize")
    if spec.data and (model.estimated or spec.fit.method == EVALUATE):
        plan = plan_fit(job.config, job.execution)
        with_all_notes = replace(plan.data.dataset, notes=plan.binding.dataset.notes)
        data, periods = replace(plan.data, dataset=with_all_notes), plan.periods
        commands += ["fit", "predict"] if plan.binding.distributions else ["fit"]
        commands += ["compare-variants"] * (len(spec.variants) > 1 or bool(model.wholes))
        plans.append(
            f"fit: {len(model.estimated)} estimated parameters, {plan.likelihood.name} likelihood, "
            f"{plan.binding.solver.method} solver, {plan.method}"
        )
        plans += _earlier_fit_in_words(job)
        if plan.binding.distributions:
            plan_hub(plan, chosen_series(plan), job.progress)
    if not likelihood.custom_model and all(_has_value(spec, name) for name in spec.priors):
        scenarios = plan_scenarios(job)
        commands += ["simulate", *["compare-variants"] * (len(spec.variants) > 1 and data is None)]
        simulated = next(iter(scenarios.values())).model
        for name, scenario in scenarios.items():
            with scenario.config.locating():
                plan_bifurcation(scenario.config)
            check_phase_plane(scenario)
            with scenario.config.locating():
                job.progress.report(*endemic_findings(scenario.simulator.system, scenario.draws))
            if theory := Theory.of(scenario, job.progress):
                theories[name] = theory.facts(scenario.simulator.solver, job.progress)
        plans += [
            f"simulate {name}: {scenario.simulator.settings.method} solver, {scenario.replicates} path(s)"
            for name, scenario in scenarios.items()
        ]
    if model.estimated and spec.outcomes:
        commands.append("sensitivity")
    elif not commands:
        plan_fit(job.config, job.execution)  # Explains what is missing.
    if spec.data and data is None:
        with job.config.locating():
            data = load_data(job.config, model, "rk45", job.execution)
        periods = describe_periods(data.dataset, needs_of(model).counted, model.timeline)
    sections = {
        "Dimensions": describe_dimensions(model),
        "Inputs": describe_inputs(read_inputs(job.config, job.progress), model.timeline),
        "Equations": _equations(spec, model),
        "At the start": describe_start(simulated or model),
        "Parameters": _parameters(spec, model),
        "Observed": [f"{name} ~ {text}" for name, text in spec.observe.items()],
        "Outcomes": [f"{name} = {text}" for name, text in spec.outcomes.items()],
        "Data": [*_data(data.dataset, model), periods] if data else [],
        "Dated changes": _changes(spec, model, data.dataset if data else None),
        "Plan": plans,
    }
    return Description(
        {title: lines for title, lines in sections.items() if lines},
        theories,
        commands,
        spec.time.unit,
    )


def _has_value(spec: Spec, name: str) -> bool:
    written = spec.parameters.get(name)
    return isinstance(written, str) or (written is not None and written.values is not None)


def _equations(spec: Spec, model: Model) -> list[str]:
    terms: dict[str, list[str]] = {name: [] for name in spec.model.compartments}
    for transition in map(spec.model.transitions.__getitem__, by_base_name(model.transition_names)):
        tree = parse(transition.rate)
        is_sum = isinstance(tree, Call) and PRECEDENCE.get(tree.function, 9) in (1, 2, 4)
        leaving = arriving = f"({transition.rate})" if is_sum else transition.rate
        if transition.along:
            leaving, arriving = (
                f"[{leaving} {way} {transition.along}]"
                for way in ("to the next", "from the previous")
            )
        elif transition.across:
            leaving, arriving = (
                f"[{leaving} {way} by {transition.across}]" for way in ("out", "in")
            )
        if transition.source:
            terms[transition.source].append(f"- {leaving}")
        if transition.target:
            terms[transition.target].append(f"+ {arriving}")
    lines = [
        f"d{name}/dt = {' '.join(flows).removeprefix('+ ') or 0}" for name, flows in terms.items()
    ]
    lines += [f"{name} = {' + '.join(parts)}" for name, parts in spec.model.parts.items()]
    for name, policy in spec.policies.items():
        keys = ", ".join(
            f"{key} {value}" for key, value in policy.model_dump(exclude_defaults=True).items()
        )
        dims = model.strata.by.get(name)
        lines.append(
            f"{name} = 1 {keys}" + (f"; apart for each {dimension_names(dims)}" if dims else "")
        )
    return lines + [
        f"{name} = {text}" for name, text in (spec.model.derived | spec.derived).items()
    ]


def _parameters(spec: Spec, model: Model) -> list[str]:
    estimated = {parameter.parameter for parameter in model.estimated}
    pinned = spec.fit.fixed if isinstance(spec.fit.fixed, dict) else {}
    lines = []
    for name in model.copies.parameters:
        written, facts = spec.parameters.get(name), []
        if isinstance(written, ShapeSpec):
            knots = dated_labels(model.knots.get(name, (0.0,)), model.timeline)
            has_span = all(knots) and not SHAPES[written.shape].is_periodic
            span = f" from {knots[0]} to {knots[-1]}" if has_span else ""
            facts.append(f"{written.shape}, {len(knots)} knots{span}")
        elif isinstance(written, str):
            facts.append(written)
        elif written is not None and written.values is not None:
            facts.append(_as_written(written.values))
        if written is not None and not isinstance(written, str) and written.by:
            facts.append(f"by {' and '.join(as_list(written.by))}")
        elif dims := model.strata.estimated.get(name):
            facts.append(f"by {dimension_names(dims)}")
        if name in estimated:
            facts.append(f"estimated with prior {spec.priors[name]}")
            if spec.fit.priors_from and name in spec.fit.priors_from.parameters:
                facts.append("as an earlier fit updates it")
        elif name in pinned:
            facts.append(f"fixed at {pinned[name]} when fitting")
        elif name in model.copies.inherited:
            facts.append(f"as {model.copies.inherited[name]} when fitting")
        for change in model.copies.changes.get(name, ()):
            text = change.definition if isinstance(change.definition, str) else "new values"
            facts.append(
                f"{text} in the phase {change.key[1]}"
                if change.key[0] == "phases"
                else f"changed to {text}"
            )
        lines.append(f"{name}: {'; '.join(facts)}")
    return lines


def _as_written(values: Nested) -> str:
    if isinstance(values, str):
        return values
    if isinstance(values, list):
        return f"[{listing(map(_as_written, values), 6)}]"
    return (
        "{"
        + listing((f"{label}: {_as_written(value)}" for label, value in values.items()), 6)
        + "}"
    )


def _data(dataset: Dataset, model: Model) -> list[str]:
    first, last = (model.timeline.label(day) for day in dataset.times[[0, -1]])
    places = (place for series in dataset.observations.values() for place in series.places[:1])
    origins = listing(dict.fromkeys(place.rpartition(":")[0] for place in places))
    lines = [f"{len(dataset.times)} rows of {origins}, from {first} to {last}", *dataset.notes]
    for name, series in dataset.observations.items():
        exact = series.values[~np.isnan(series.values)]
        span = (
            f"{exact.min():.10g} to {exact.max():.10g}, sum {exact.sum():.10g}"
            if exact.size
            else "no exact value"
        )
        censored = f", {series.is_censored.sum()} censored" if series.is_censored.any() else ""
        lines.append(f"{name}: {span}, {np.sum(~series.is_present)} missing{censored}")
    if len(dataset.observations) > MAX_SERIES:
        more = len(dataset.observations) - MAX_SERIES
        lines[-more:] = [f"and {more} more"]
    for name, members in by_base_name(dataset.observations).items():
        if members != [name]:
            total = sum(np.nansum(dataset.observations[member].values) for member in members)
            lines.append(f"{name} in all {len(members)} strata: sum {total:.10g}")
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
        for name, change_days in days.items()
        for day in change_days
        if 0 < day < ends[-1]
    ]
    if len(lines) > MAX_CHANGES:
        return [*lines[:MAX_CHANGES], f"and {len(lines) - MAX_CHANGES} more"]
    return lines


def _earlier_fit_in_words(job: Job) -> list[str]:
    try:
        earlier = plan_earlier_fit(job)
    except NoRowsError:
        return ["no earlier fit, since there are no earlier rows"]
    if earlier is None:
        return []
    return [
        f"the earlier fit, made first: {len(earlier.model.estimated)} estimated parameters, "
        f"on rows up to {earlier.model.timeline.moment(earlier.window.last)}"
    ]
