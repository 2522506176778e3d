"""A model in words: who moves where, from which start, and with which parameters."""

import numpy as np

from epi_cli.model.shapes import SHAPES, dated_labels
from epi_cli.model.structure import Model
from epi_cli.spec.dimensions import by_base_name, dimension_names
from epi_cli.spec.evaluate import evaluate
from epi_cli.spec.fields import ENDEMIC, as_list
from epi_cli.spec.parser import PRECEDENCE, parse
from epi_cli.spec.schema.model import IntroductionSpec, TransitionSpec
from epi_cli.spec.schema.parameters import ShapeSpec
from epi_cli.spec.schema.root import Spec
from epi_cli.spec.tree import Call, Piecewise, names_in, walk
from epi_cli.workflows.checking.setting_words import as_written


def overview(written: Spec, model: Model) -> list[str]:
    """The model as it is written, before any variants and stages are written out."""
    timeline, structure = model.timeline, written.model
    people = f" N is {as_written(written.population)}." if written.population else ""
    lines = [
        f"It has the compartments {', '.join(structure.compartments)}.{people}",
        f"It runs from {timeline.label(0)} to {timeline.label(timeline.duration)}. "
        f"Rates are per {timeline.unit}.",
    ]
    lines += [f"{name}: {_transition(each)}" for name, each in structure.transitions.items()]
    lines += [
        f"{name} is passed through in {count} stages" for name, count in structure.stages.items()
    ]
    lines += _sojourn_times(written, model)
    lines += map(_introduction, written.introductions)
    for name, variant in written.variants.items():
        lines.append(f"the variant {name} has {as_written(variant)}")
    for name, phase in written.phases.items():
        keys = phase.model_dump(exclude_defaults=True)
        lines.append(f"the phase {name}" + (f" has {as_written(keys)}" if keys else " comes first"))
    return lines


def _transition(transition: TransitionSpec) -> str:
    sources = " or ".join(as_list(transition.sources or []))
    way = f"from {sources}" if sources else "from outside"
    if transition.along:
        way += f" on to the next {transition.along}"
    elif transition.across:
        way += f" to other strata, by the matrix {transition.across}"
    if transition.target or not (transition.along or transition.across):
        way += f" to {transition.target}" if transition.target else " out of the model"
    rate = f"{transition.per_person} for each person" if transition.per_person else transition.rate
    noise = f", with noise of {transition.noise} on it" if transition.noise else ""
    return f"{way}, at the rate {rate}{noise}"


def _sojourn_times(written: Spec, model: Model) -> list[str]:
    """The mean time in each compartment that people leave at known, constant rates per person."""
    if model.strata:
        return []
    when = " when fitting" if isinstance(written.fit.fixed, dict) and written.fit.fixed else ""
    lines = []
    for index, name in enumerate(model.compartments):
        if name in (written.solver.periods or {}):
            continue
        exits = [each.rate for each in model.transitions if each.source == index]
        is_stepped = any(isinstance(node, Piecewise) for node in walk(*exits))
        if name not in written.model.compartments or names_in(*exits) != [name] or is_stepped:
            continue
        members = np.array([1.0, 1e3, 1e9])
        per_person = sum(evaluate(rate, {name: members}) for rate in exits) / members
        if per_person[0] > 0 and np.allclose(per_person, per_person[0], atol=0):
            lines.append(
                f"the mean time in {name} is {model.timeline.length(1 / per_person[0], '.4g')}{when}"
            )
    return lines


def _introduction(pulse: IntroductionSpec) -> str:
    who = f"a share {pulse.share} of those" if pulse.share else f"{pulse.count} people"
    repeats = f", and again every {as_written(pulse.every)}" if pulse.every else ""
    source = pulse.source or "the first compartment"
    return f"at {as_written(pulse.at)}, {who} in {source} move to {pulse.to}{repeats}"


def start(written: Spec) -> list[str]:
    counts = {name: count for name, count in written.initial.items() if name != ENDEMIC}
    lines = [f"{name} = {as_written(count)}" for name, count in counts.items()]
    first = written.model.compartments[0]
    if written.population and first not in counts and not written.starts_endemic:
        lines.append(f"{first} has the rest of N")
    return lines


def equations(spec: Spec, model: Model) -> list[str]:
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


def parameters(spec: Spec, model: Model) -> list[str]:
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
            facts.append(as_written(written.values))
        if written is not None and not isinstance(written, str) and written.by:
            facts.append(f"by {' and '.join(as_list(written.by))}")
        elif dims := model.strata.estimated.get(name):
            facts.append(f"by {dimension_names(dims)}")
        if name in estimated:
            facts.append(f"estimated with prior {spec.priors[name]}{_prior_range(name, model)}")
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


def _prior_range(name: str, model: Model) -> str:
    """Where a prior puts 90% of its mass, if that is plain and the same for all knots and strata."""
    priors = [each.prior for each in model.estimated if each.parameter == name]
    earlier = model.spec.fit.priors_from
    if (earlier and name in earlier.parameters) or not all(prior.is_fixed for prior in priors):
        return ""
    distinct = {(prior.arguments, prior.low, prior.high): prior for prior in priors}
    ranges = {tuple(prior.quantile(np.array([0.05, 0.95]), {})) for prior in distinct.values()}
    if len(ranges) > 1:
        return ""
    low, high = (f"{float(f'{end:.3g}'):,.10g}" for end in ranges.pop())
    return f", which puts 90% between {low} and {high}"
