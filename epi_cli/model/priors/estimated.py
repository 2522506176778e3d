"""The numbers to estimate, each with its prior."""

from collections.abc import Sequence
from graphlib import CycleError, TopologicalSorter

import numpy as np

from epi_cli.arrays import Floats
from epi_cli.errors import InputError
from epi_cli.model.priors.carried import with_carried_priors
from epi_cli.model.priors.cycles import cycle_priors
from epi_cli.model.priors.plain import plain_priors
from epi_cli.model.priors.walks import walk_priors
from epi_cli.model.resolving.scope import Scope
from epi_cli.model.strata.values import one_each
from epi_cli.model.structure import EstimatedParameter
from epi_cli.spec.config import at_key
from epi_cli.spec.dimensions import element_names
from epi_cli.spec.parser import parse
from epi_cli.spec.tree import Call, Node, names_in, substituted


def read_estimated(scope: Scope) -> tuple[EstimatedParameter, ...]:
    """The estimated parameters in the order of `priors`, with shapes spread over their knots."""
    estimated: list[EstimatedParameter] = []
    for name in scope.estimated:
        scope.definition(name)
        with at_key("priors", name):
            estimated += _estimated_values(name, scope)
    with at_key("fit", "priors_from"):
        estimated = with_carried_priors(estimated, scope.spec.fit.priors_from)
    in_dependency_order(estimated)
    return tuple(estimated)


def in_dependency_order(estimated: list[EstimatedParameter]) -> list[EstimatedParameter]:
    """The estimated parameters, each after those that its prior mentions."""
    by_name = {parameter.name: parameter for parameter in estimated}
    graph = {parameter.name: names_in(*parameter.prior.arguments) for parameter in estimated}
    try:
        return [by_name[name] for name in TopologicalSorter(graph).static_order()]
    except CycleError as error:
        loop = error.args[1]
        raise InputError(
            f"the priors depend on each other in a circle: {' -> '.join(loop)}.",
            "Give one of them plain numbers.",
            key=("priors", by_name[loop[0]].parameter),
        ) from None


def supports(estimated: Sequence[EstimatedParameter]) -> Floats:
    """(2, estimated): the least and the greatest value that each prior allows."""
    return np.array([parameter.prior.support() for parameter in estimated]).reshape(-1, 2).T.copy()


def _estimated_values(name: str, scope: Scope) -> list[EstimatedParameter]:
    """What is estimated of one parameter: for each stratum in turn, its knots."""
    tree, dims = parse(scope.spec.priors[name]), scope.parameters.declared_dims[name]
    knots = len(scope.parameters.knots[name]) if name in scope.parameters.knots else None
    labels = element_names(name, dims, knots)
    if isinstance(tree, Call) and tree.function == "random_walk":
        priors = walk_priors(name, tree, scope)
    elif isinstance(tree, Call) and tree.function == "smooth_cycle":
        priors = cycle_priors(name, tree, scope)
    elif name in names_in(tree):
        priors = [
            plain_priors(substituted(tree, {name: start}), dims, scope)[index // (knots or 1)]
            for index, start in enumerate(_starts(name, knots, scope))
        ]
    else:
        priors = [prior for prior in plain_priors(tree, dims, scope) for _ in range(knots or 1)]
    return [
        EstimatedParameter(label, name, prior) for label, prior in zip(labels, priors, strict=True)
    ]


def _starts(name: str, knots: int | None, scope: Scope) -> list[Node]:
    """A parameter's values under `fit.start`, for which its name stands in its own prior."""
    start = scope.spec.fit.start
    if isinstance(start, str) or name not in start:
        raise InputError(
            f"here {name} stands for its starting value, and it has none.",
            "Set `fit.start` to values, or to an earlier fit that estimates it.",
        )
    with at_key("fit", "start", name):
        return list(map(parse, one_each(start[name], scope.parameters.declared_dims[name], knots)))


def draw_from_priors(
    estimated: Sequence[EstimatedParameter], count: int, rng: np.random.Generator
) -> Floats:
    """Draws from the joint prior: (count, estimated)."""
    known: dict[str, Floats] = {}
    for parameter in in_dependency_order(list(estimated)):
        known[parameter.name] = parameter.prior.draw(known, (count,), rng)
    return np.column_stack([known[parameter.name] for parameter in estimated])
