"""A prior that is one distribution, for each stratum of its parameter."""

from epi_cli.errors import InputError
from epi_cli.model.distribution import Distribution, read_by_stratum
from epi_cli.model.reach import Reach
from epi_cli.model.resolving.scope import Scope
from epi_cli.model.strata.indexing import refuse_leftover
from epi_cli.spec.broadcasting import written_out
from epi_cli.spec.dimensions import Dims
from epi_cli.spec.tree import Node


def prior_argument(tree: Node, dims: Dims, scope: Scope, reach: Reach = Reach.CONSTANT) -> Node:
    """An argument of a parameter's prior, resolved. It has no dimension that the parameter lacks."""
    resolved = scope.resolve(tree, reach)
    refuse_leftover(resolved, dims, "the parameter", "; or give the parameter a `by`")
    return resolved


def plain_priors(tree: Node, dims: Dims, scope: Scope) -> list[Distribution]:
    """The prior in each stratum."""
    _, priors = read_by_stratum(
        tree, lambda argument: prior_argument(argument, dims, scope), written_out, lambda _: dims
    )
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


def first_priors(tree: Node, dims: Dims, scope: Scope, what: str) -> list[Distribution]:
    """In each stratum, the prior of the first knot of a walk or a cycle."""
    priors = plain_priors(tree, dims, scope)
    if any(prior.support()[0] < 0 for prior in priors):
        raise InputError(
            f"the {what} is on the log scale, so its first value must be positive.",
            "Start it from a distribution such as lognormal(0, 1).",
        )
    return priors
