"""The numbers to estimate, each with its prior."""

from collections.abc import Sequence
from graphlib import CycleError, TopologicalSorter

import numpy as np

from epi_cli.arrays import Floats
from epi_cli.errors import InputError
from epi_cli.model.distribution import Distribution, check_arguments, read_distribution
from epi_cli.model.families.walk_step import WALK_STEP
from epi_cli.model.scope import Reach, Scope, one_each
from epi_cli.model.structure import Unknown
from epi_cli.spec.config import at_key
from epi_cli.spec.parser import parse
from epi_cli.spec.tree import Call, Name, Node, names_in, substituted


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
        labels = labels or [name]
        if name in names_in(tree):
            priors = [
                _prior(substituted(tree, {name: s}), scope)
                for s in _starts(name, len(labels), scope)
            ]
        else:
            priors = [_prior(tree, scope)] * len(labels)
        return [Unknown(label, name, prior) for label, prior in zip(labels, priors, strict=True)]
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
    check_arguments(Distribution(WALK_STEP, (Name(labels[0]), sd)))
    priors = [first, *(Distribution(WALK_STEP, (Name(previous), sd)) for previous in labels[:-1])]
    return [Unknown(label, name, prior) for label, prior in zip(labels, priors, strict=True)]


def _starts(name: str, count: int, scope: Scope) -> list[Node]:
    """A parameter's values under `fit.start`, for which its name stands in its own prior."""
    start = scope.spec.fit.start
    if isinstance(start, str) or name not in start:
        raise InputError(
            f"here {name} stands for its starting value, and it has none.",
            "Set `fit.start` to values, or to an earlier fit that estimates it.",
        )
    with at_key("fit", "start", name):
        return list(map(parse, one_each(start[name], count)))


def _prior(tree: Node, scope: Scope) -> Distribution:
    distribution = read_distribution(tree, lambda argument: scope.resolve(argument, Reach.CONSTANT))
    if distribution.family.is_discrete:
        raise InputError(
            f"{distribution.family.name} takes whole values only, and parameters are continuous.",
            "Use a continuous prior, such as gamma or lognormal.",
        )
    if distribution.family.bounded_by_arguments and not distribution.is_fixed:
        raise InputError(
            f"the bounds of a {distribution.family.name} prior must be fixed.",
            "Estimate a fraction with uniform(0, 1), and scale it under `parameters`.",
        )
    return distribution


def draw_from_priors(unknowns: Sequence[Unknown], count: int, rng: np.random.Generator) -> Floats:
    """Draws from the joint prior: (count, unknowns)."""
    known: dict[str, Floats] = {}
    for unknown in in_dependency_order(list(unknowns)):
        known[unknown.name] = unknown.prior.draw(known, (count,), rng)
    return np.column_stack([known[unknown.name] for unknown in unknowns])
