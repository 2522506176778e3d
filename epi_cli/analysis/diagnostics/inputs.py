"""Inputs in time that do not cover the span, or the strata that they feed.

One that only modifies a rate, such as mobility, is held. One that is itself a flow, such as doses, may
as well have stopped, so only the config can say.
"""

from collections.abc import Iterator

import numpy as np

from epi_cli.analysis.diagnostics.rates import LEAST_PLAIN_FLOW
from epi_cli.data.inputs.records import Input
from epi_cli.errors import InputError
from epi_cli.findings import Finding, Severity, warning
from epi_cli.model.expansion.contagion import LINEAR_IN, Contagion
from epi_cli.model.structure import Model
from epi_cli.spec.dimensions import dimension_names
from epi_cli.spec.parser import parse
from epi_cli.spec.schema.parameters import texts_of
from epi_cli.spec.tree import Call, Name, Node

SLACK = 1.0
"""The days by which an input may fall short of either end, as it does if its dates end their days."""


def uncovered_inputs(model: Model, end: float) -> Iterator[Finding]:
    """A finding for each stretch up to day `end` that an input has no row for; or a refusal."""
    for name, given in model.inputs.items():
        for code, stretch, held in _stretches(given, model, end):
            assert given.schedule is not None
            text = f"The input {name} has no row {stretch}, so {held}."
            if given.schedule.absent or given.schedule.has_hidden_rows:
                if code == "input-held":
                    yield Finding(code, text, severity=Severity.NOTE)
            elif flow := _flow_fed_by(name, model):
                raise InputError(
                    f"{name} feeds {flow}, but has no row {stretch}.",
                    f"If it is 0 there, set `inputs.{name}.absent: zero`. If {held}, set it to missing.",
                    key=("inputs", name),
                )
            else:
                yield warning(code, f"{text} If it is 0 there, set `inputs.{name}.absent: zero`.")


def refuse_unshared_counts(model: Model) -> None:
    """Refuse a count for everyone, such as national doses, that each stratum would be given in full."""
    for name, given in model.inputs.items():
        is_count = given.schedule and given.values.max(initial=0) >= LEAST_PLAIN_FLOW
        flow = _flow_fed_by(name, model) if is_count else None
        lacking = [dim for dim in model.strata.by.get(flow or "", ()) if dim not in given.dims]
        if not (flow and lacking):
            continue
        written = model.spec.model.transitions[flow]
        others = model.copies.names_behind([written.rate], False) - {name, "N", str(written.source)}
        is_shared = "sum(" in written.rate or any(_may_share(other, model) for other in others)
        if not is_shared:
            raise InputError(
                f"{name} is not given by {dimension_names(lacking)}, so each stratum gets all of it.",
                f"To share it by population, write `{name} * N / sum(N)` in its place. If each does "
                f"get that many, give the file a row for each, and set `inputs.{name}.by`.",
                key=written.key,
            )


def _may_share(name: str, model: Model) -> bool:
    """Whether a name in a rate may differ by stratum, or divide by a sum."""
    written = model.spec.parameters.get(name)
    if name in model.inputs:
        return bool(model.inputs[name].dims)
    is_sum = any("sum(" in text for text in texts_of(written))
    return name in model.spec.dimensions or is_sum or bool(getattr(written, "by", None))


def _stretches(given: Input, model: Model, end: float) -> Iterator[tuple[str, str, str]]:
    """For each stretch with no row: its code, when it is, and what holds there unless that is 0."""
    schedule, label = given.schedule, model.timeline.label
    if schedule is None:
        return
    if schedule.first > SLACK and np.any(given.values[0]):
        yield (
            "input-begins-late",
            f"before {label(schedule.first)}",
            "its first value holds before then",
        )
    if schedule.gap < end:
        yield "input-gap", f"for {label(schedule.gap)}", "its shape bridges that"
    if schedule.last >= end - SLACK:
        return
    after, lasts = f"after {label(schedule.last)}", given.values[-1]
    if lasts.any():
        held = "each stratum's last value" if given.dims else f"its last value of {lasts[0]:g}"
        yield "input-held", after, f"it stays at {held}"
    elif schedule.has_hidden_rows:
        yield "input-held", f"that is known {after}", "it is 0 from then on"


def _flow_fed_by(name: str, model: Model) -> str | None:
    """A transition with a term that is proportional to the input, and to no other compartment."""
    contagion = Contagion(model.spec)
    for flow, written in model.spec.model.transitions.items():
        others = {*model.spec.model.compartments, *model.spec.model.parts} - {written.source}
        if _feeds(name, parse(written.rate), others, model, contagion, ()):
            return flow
    return None


def _feeds(
    name: str,
    tree: Node,
    others: set[str],
    model: Model,
    contagion: Contagion,
    path: tuple[str, ...],
) -> bool:
    if isinstance(tree, Name):
        changes = [change.definition for change in model.copies.changes.get(tree.name, ())]
        definitions = [] if tree.name in path else [contagion.definitions.get(tree.name), *changes]
        return tree.name == name or any(
            _feeds(name, parse(text), others, model, contagion, (*path, tree.name))
            for definition in definitions
            for text in texts_of(definition)
        )
    if not isinstance(tree, Call):
        return False
    if tree.function == "*" and contagion.is_proportional(tree, others):
        return False
    if tree.function in LINEAR_IN or tree.function == "-":
        arguments = tree.arguments[LINEAR_IN.get(tree.function, 0) :][:1]
    else:
        arguments = tree.arguments if tree.function in ("*", "+", "min", "max", "ifelse") else ()
    return any(_feeds(name, argument, others, model, contagion, path) for argument in arguments)
