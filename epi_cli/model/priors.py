"""The numbers to estimate, each with its prior."""

from graphlib import CycleError, TopologicalSorter

from epi_cli.errors import InputError
from epi_cli.model.distributions.walk_step import WALK_STEP
from epi_cli.model.law import Law, check_arguments, read_law
from epi_cli.model.scope import Reach, Scope
from epi_cli.model.structure import Unknown
from epi_cli.spec.config import at_key
from epi_cli.spec.parser import parse
from epi_cli.spec.tree import Call, Name, Node, names_in


def read_unknowns(scope: Scope) -> tuple[Unknown, ...]:
    """The estimated parameters in the order of `priors`, with shapes spread over their knots."""
    unknowns: list[Unknown] = []
    for name in scope.estimated:
        scope.definition(name)
        with at_key("priors", name):
            unknowns += _unknowns_of(name, scope)
    in_dependency_order(unknowns)
    return tuple(unknowns)


def in_dependency_order(unknowns: list[Unknown]) -> list[Unknown]:
    """The unknowns, each after those that its prior mentions."""
    by_name = {unknown.name: unknown for unknown in unknowns}
    graph = {unknown.name: names_in(*unknown.prior.arguments) for unknown in unknowns}
    try:
        return [by_name[name] for name in TopologicalSorter(graph).static_order()]
    except CycleError as error:
        loop = error.args[1]
        raise InputError(
            f"the priors depend on each other in a circle: {' -> '.join(loop)}.",
            "Give one of them plain numbers.",
            key=("priors", by_name[loop[0]].parameter),
        ) from None


def _unknowns_of(name: str, scope: Scope) -> list[Unknown]:
    tree = parse(scope.spec.priors[name])
    labels = [f"{name}[{index}]" for index in range(len(scope.knots.get(name, ())))]
    if not (isinstance(tree, Call) and tree.function == "random_walk"):
        prior = _prior(tree, scope)
        return [Unknown(label, name, prior) for label in labels or [name]]
    if not labels or len(tree.arguments) != 2:
        raise InputError(
            "random_walk(first_distribution, sd) is a prior for the knots of a shape.",
            f"For example `{name}: random_walk(lognormal(0, 1), 0.2)`, with "
            f"`{name}: {{shape: linear, every: 7}}` under `parameters`.",
        )
    first = _prior(tree.arguments[0], scope)
    if first.support()[0] < 0:
        raise InputError(
            "the walk is on the log scale, so its first value must be positive.",
            "Start it from a distribution such as lognormal(0, 1).",
        )
    sd = scope.resolve(tree.arguments[1], Reach.CONSTANT)
    check_arguments(Law(WALK_STEP, (Name(labels[0]), sd)))
    priors = [first, *(Law(WALK_STEP, (Name(previous), sd)) for previous in labels[:-1])]
    return [Unknown(label, name, prior) for label, prior in zip(labels, priors, strict=True)]


def _prior(tree: Node, scope: Scope) -> Law:
    law = read_law(tree, lambda argument: scope.resolve(argument, Reach.CONSTANT))
    if law.family.is_discrete:
        raise InputError(
            f"{law.family.name} takes whole values only, and parameters are continuous.",
            "Use a continuous prior, such as gamma or lognormal.",
        )
    if law.family.bounded_by_arguments and not law.is_fixed:
        raise InputError(
            f"the bounds of a {law.family.name} prior must be fixed.",
            "Estimate a fraction with uniform(0, 1), and scale it under `parameters`.",
        )
    return law
