"""The roles in a model with dimensions.

They are those of the *average stratum*: a model without dimensions in which each array is replaced by
its mean. So every member of a family has the same role, and the work does not grow with the strata.
"""

from dataclasses import replace

import numpy as np

from epi_cli.analysis.theory.linearisation import Linearisation
from epi_cli.analysis.theory.roles import Roles, find_roles
from epi_cli.model.structure import Model, Transition
from epi_cli.solvers.system import System
from epi_cli.spec.dimensions import Strata, base_name, count_of, members_of, positions
from epi_cli.spec.evaluate import evaluate
from epi_cli.spec.tree import Element, Gather, Mix, Name, Node, Number, Stack, apply, rewriter


def roles_of(linear: Linearisation) -> Roles | None:
    """The roles in any model, or None if nothing spreads in it."""
    model = linear.model
    if not model.strata:
        return find_roles(linear)
    average = _average_stratum(linear)
    roles = find_roles(Linearisation(System(average))) if average.transitions else None
    if roles is None:
        return None
    compartments, transitions = members_of(model.compartments), members_of(model.transition_names)

    def members(families: list[int]) -> list[int]:
        return [i for family in families for i in compartments[average.compartments[family]]]

    origins: dict[int, int] = {}
    for later, first in roles.origins.items():
        wide, narrow = (model.strata.by.get(average.compartments[i], ()) for i in (later, first))
        if {*narrow} <= {*wide}:
            firsts = np.array(members([first]))[positions(narrow, wide)]
            origins |= zip(members([later]), firsts.tolist(), strict=True)
    return Roles(
        infected=members(roles.infected),
        infections=[i for k in roles.infections for i in transitions[average.transition_names[k]]],
        origins=origins,
        people=members(roles.people),
        counted=members(roles.counted),
        populations={name: members(group) for name, group in roles.populations.items()},
        warnings=roles.warnings,
    )


def _average_stratum(linear: Linearisation) -> Model:
    model = linear.model
    parameters = dict(zip(model.estimated_names, linear.values, strict=False))

    def averaged(node: Node) -> Node | None:
        if model.is_constant(node):
            return Number(float(evaluate(node, parameters).mean()))
        if isinstance(node, Name):
            return Name(base_name(node.name))
        if isinstance(node, Element | Stack):
            return average(node.arguments[0])
        if isinstance(node, Gather):
            terms = Number(len(node.sources) / count_of(node.dims))
            return apply("*", terms, average(node.arguments[0]))
        if isinstance(node, Mix):
            return apply(
                "*", Number(float(len(node.along))), apply("*", *map(average, node.arguments))
            )
        return None

    average, families = rewriter(averaged), members_of(model.compartments)
    family_of = {i: family for family, indices in enumerate(families.values()) for i in indices}
    transitions = []
    for name, (first, *_) in members_of(model.transition_names).items():
        transition = model.transitions[first]
        source, target = (
            None if end is None else family_of[end]
            for end in (transition.source, transition.target)
        )
        if source != target:
            transitions.append(Transition(name, source, target, average(transition.rate)))
    return replace(
        model,
        compartments=tuple(families),
        transitions=tuple(transitions),
        initial=tuple(
            Number(float(linear.initial[indices].mean())) for indices in families.values()
        ),
        estimated=(),
        noise_precision=Number(1.0),
        events=(),
        infected=tuple(sorted({family_of[i] for i in model.infected})),
        strata=Strata(),
    )
