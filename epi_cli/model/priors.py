"""The numbers to estimate, each with its prior."""

from collections.abc import Sequence
from graphlib import CycleError, TopologicalSorter

import numpy as np

from epi_cli.arrays import Floats
from epi_cli.errors import InputError
from epi_cli.model.distribution import Distribution, check_arguments, read_by_stratum
from epi_cli.model.families.walk_step import WALK_STEP
from epi_cli.model.reach import Reach
from epi_cli.model.scope import Scope
from epi_cli.model.strata.indexing import refuse_leftover
from epi_cli.model.strata.values import one_each
from epi_cli.model.structure import Unknown
from epi_cli.spec.broadcasting import written_out
from epi_cli.spec.config import at_key
from epi_cli.spec.dimensions import Dims, element_names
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
    """A parameter's unknowns: for each stratum in turn, its knots."""
    tree, dims = parse(scope.spec.priors[name]), scope.own_dims[name]
    knots = len(scope.knots[name]) if name in scope.knots else None
    labels = element_names(name, dims, knots)
    if isinstance(tree, Call) and tree.function == "random_walk":
        priors = _walks(name, tree, labels, knots, scope)
    elif name in names_in(tree):
        priors = [
            _priors(substituted(tree, {name: start}), dims, scope)[index // (knots or 1)]
            for index, start in enumerate(_starts(name, knots, scope))
        ]
    else:
        priors = [prior for prior in _priors(tree, dims, scope) for _ in range(knots or 1)]
    return [Unknown(label, name, prior) for label, prior in zip(labels, priors, strict=True)]


def _walks(
    name: str, tree: Call, labels: list[str], knots: int | None, scope: Scope
) -> list[Distribution]:
    """The priors of the knots of a random walk in each stratum."""
    if not knots or len(tree.arguments) != 2:
        raise InputError(
            "random_walk(first_distribution, sd) is a prior for the knots of a shape.",
            f"For example `{name}: random_walk(lognormal(0, 1), 0.2)`, with "
            f"`{name}: {{shape: linear, every: 7}}` under `parameters`.",
        )
    dims, priors = scope.own_dims[name], []
    firsts = _priors(tree.arguments[0], dims, scope)
    sds = scope.resolve(tree.arguments[1], Reach.CONSTANT)
    _refuse_leftover(sds, dims)
    for stratum, (first, sd) in enumerate(zip(firsts, written_out(sds, dims), strict=True)):
        if first.support()[0] < 0:
            raise InputError(
                "the walk is on the log scale, so its first value must be positive.",
                "Start it from a distribution such as lognormal(0, 1).",
            )
        own = labels[stratum * knots : (stratum + 1) * knots]
        check_arguments(Distribution(WALK_STEP, (Name(own[0]), sd)))
        priors += [first, *(Distribution(WALK_STEP, (Name(before), sd)) for before in own[:-1])]
    return priors


def _starts(name: str, knots: int | None, scope: Scope) -> list[Node]:
    """A parameter's values under `fit.start`, for which its name stands in its own prior."""
    start = scope.spec.fit.start
    if isinstance(start, str) or name not in start:
        raise InputError(
            f"here {name} stands for its starting value, and it has none.",
            "Set `fit.start` to values, or to an earlier fit that estimates it.",
        )
    with at_key("fit", "start", name):
        return list(map(parse, one_each(start[name], scope.own_dims[name], knots)))


def _refuse_leftover(argument: Node, dims: Dims) -> None:
    refuse_leftover(argument, dims, "the parameter", "; or give the parameter a `by`")


def _priors(tree: Node, dims: Dims, scope: Scope) -> list[Distribution]:
    """The prior in each stratum."""

    def resolve(argument: Node) -> Node:
        _refuse_leftover(resolved := scope.resolve(argument, Reach.CONSTANT), dims)
        return resolved

    _, priors = read_by_stratum(tree, resolve, written_out, lambda _: dims)
    family = priors[0].family
    if family.is_discrete:
        raise InputError(
            f"{family.name} takes whole values only, and parameters are continuous.",
            "Use a continuous prior, such as gamma or lognormal.",
        )
    if family.bounded_by_arguments and not all(prior.is_fixed for prior in priors):
        raise InputError(
            f"the bounds of a {family.name} prior must be fixed.",
            "Estimate a fraction with uniform(0, 1), and scale it under `parameters`.",
        )
    return priors


def draw_from_priors(unknowns: Sequence[Unknown], count: int, rng: np.random.Generator) -> Floats:
    """Draws from the joint prior: (count, unknowns)."""
    known: dict[str, Floats] = {}
    for unknown in in_dependency_order(list(unknowns)):
        known[unknown.name] = unknown.prior.draw(known, (count,), rng)
    return np.column_stack([known[unknown.name] for unknown in unknowns])
