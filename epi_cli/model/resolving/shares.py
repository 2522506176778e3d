"""Reading `multinomial(weight, clade)` and `dirichlet_multinomial(weight, clade, size)`."""

import math
from collections.abc import Callable

import numpy as np

from epi_cli.data.strata.grouping import dimension_named
from epi_cli.errors import InputError
from epi_cli.model.distribution import Distribution, Whole, check_arguments
from epi_cli.model.families.shares import SHARE_FAMILIES
from epi_cli.model.resolving.scope import Scope
from epi_cli.spec.broadcasting import elements
from epi_cli.spec.dimensions import VARIANT, Dimension, Dims, element_names, positions, union
from epi_cli.spec.tree import Call, Name, Node
from epi_cli.spec.unparse import unparse


def series_dimensions(scope: Scope) -> Dims:
    """The dimensions that series may have: the population's, and perhaps `variant`."""
    if len(scope.spec.dimension_names) == len(scope.dimensions):
        return scope.dimensions
    return (
        *scope.dimensions,
        Dimension(math.inf, VARIANT, tuple(scope.spec.variants), is_of_data=True),
    )


def read_shares(
    name: str, call: Call, scope: Scope, resolve: Callable[[Node], Node]
) -> tuple[Dims, list[Distribution]]:
    """A series' dimensions, and its distribution in each stratum."""
    family = SHARE_FAMILIES[call.function]
    if len(call.arguments) != len(family.arguments) + 1 or not isinstance(call.arguments[1], Name):
        signature = ", ".join(["weight", "DIMENSION", *family.arguments[1:]])
        raise InputError(
            f"{family.name} takes a weight, and then the dimension that the counts are shared across.",
            f"Write {family.name}({signature}). The total comes from the data.",
        )
    across = dimension_named(call.arguments[1].name, series_dimensions(scope))
    sizes = [resolve(argument) for argument in call.arguments[2:]]
    if any(across in size.dims for size in sizes):
        raise InputError(
            f"the size differs by {across.name}, but one size holds for all of its labels together.",
            f"Take {across.name} out of it.",
        )
    dims, weights = _weights(
        call.arguments[0], across, union(*(size.dims for size in sizes)), scope, resolve
    )
    others = tuple(dim for dim in dims if dim != across)
    names, owners = np.array(element_names(name, dims)), positions(others, dims)
    wholes = [
        Whole(whole, across, tuple(names[owners == at].tolist()))
        for at, whole in enumerate(element_names(name, others))
    ]
    by_stratum = zip(weights, *(elements(size, dims) for size in sizes), strict=True)
    distributions = [
        Distribution(family, arguments, whole=wholes[owner])
        for arguments, owner in zip(by_stratum, owners, strict=True)
    ]
    for distribution in distributions[: len(across)]:
        check_arguments(distribution)
    return dims, distributions


def _weights(
    written: Node, across: Dimension, further: Dims, scope: Scope, resolve: Callable[[Node], Node]
) -> tuple[Dims, list[Node]]:
    """The strata, which also have the `further` dimensions, and the weight in each."""
    if across.is_of_data and (variants := scope.copies.variants):
        copies = [variants.readings.alone(written, label) for label in across.labels]
        trees = list(map(resolve, copies))
        others = union(further, *(tree.dims for tree in trees))
        by_stratum = zip(*(elements(tree, others) for tree in trees), strict=True)
        dims, weights = (*others, across), [weight for stratum in by_stratum for weight in stratum]
        differs = len(set(map(unparse, copies))) > 1
    else:
        tree = resolve(written)
        dims, differs = union(further, tree.dims), across in tree.dims
        weights = elements(tree, dims)
    if not differs or len(across) < 2:
        raise InputError(
            f"the weight is the same for every {across.name}, so the shares could tell nothing.",
            f"Use what differs by {across.name}, such as its infections, with two labels or more.",
        )
    return dims, weights
