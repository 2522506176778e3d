"""Building trees of arrays: broadcasts, sums, selections and mixing; and taking them apart again."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from epi_cli.arrays import Integers
from epi_cli.spec.dimensions import Dimension, Dims, common, count_of, positions, sizes_of, union
from epi_cli.spec.evaluate import evaluate
from epi_cli.spec.tree import (
    Call,
    Element,
    Gather,
    Mix,
    Name,
    Node,
    Number,
    Numbers,
    Piecewise,
    Stack,
    apply,
    is_number,
    total,
)


def stacked(dims: Dims, members: Sequence[Node]) -> Node:
    """The array of these single values."""
    if not dims:
        return members[0]
    return folded(Stack("stack", tuple(members), dims))


def named_array(dims: Dims, names: Sequence[str]) -> Node:
    return stacked(dims, [Name(name) for name in names])


def folded(tree: Node) -> Node:
    """The tree as plain numbers, if it depends on nothing."""
    if isinstance(tree, Number | Numbers) or not is_number(tree):
        return tree
    return Numbers(tree.dims, evaluate(tree)) if tree.dims else Number(float(evaluate(tree)))


def taken(array: Node, dims: Dims, sources: Integers) -> Gather:
    """The array whose element i is the given one's element sources[i]."""
    return Gather("gather", (array,), dims, np.arange(len(sources) + 1), sources)


def added_up(array: Node, dims: Dims, targets: Integers) -> Node:
    """The array to whose element targets[i] the given one's element i is added."""
    starts = np.append(0, np.cumsum(np.bincount(targets, minlength=count_of(dims))))
    return folded(Gather("gather", (array,), dims, starts, np.argsort(targets, kind="stable")))


def spread(tree: Node, dims: Dims) -> Node:
    """The tree repeated along those of `dims` that it lacks."""
    return tree if tree.dims == dims else folded(taken(tree, dims, positions(tree.dims, dims)))


def summed(tree: Node, kept: Dims = ()) -> Node:
    """The sum over every dimension but those that are kept."""
    dims = common(tree.dims, kept)
    return tree if dims == tree.dims else added_up(tree, dims, positions(dims, tree.dims))


def selected(tree: Node, chosen: Mapping[Dimension, int]) -> Node:
    """The part of an array at one position along each of some of its dimensions."""
    numbered = np.arange(count_of(tree.dims)).reshape(sizes_of(tree.dims))
    sources = numbered[tuple(chosen.get(dim, slice(None)) for dim in tree.dims)].flatten()
    dims = tuple(dim for dim in tree.dims if dim not in chosen)
    if isinstance(tree, Stack):
        return stacked(dims, [tree.arguments[source] for source in sources])
    return folded(taken(tree, dims, sources) if dims else element_of(tree, int(sources[0])))


def mixed(matrix: Node, array: Node, along: Dimension) -> Node:
    """For each label a of a dimension, the sum over its labels b of matrix[a, b] * array[b]."""
    array = spread(array, union(array.dims, (along,)))
    if matrix.dims == (along, along.columns):
        return folded(Mix("mix", (matrix, array), array.dims, along))
    return _summed_products(matrix, array, along)


def _summed_products(matrix: Node, array: Node, along: Dimension) -> Node:
    """`mixed` the slow way, for a matrix that may differ between strata of another dimension."""
    as_columns = tuple(along.columns if dim == along else dim for dim in array.dims)
    products = apply("*", matrix, taken(array, as_columns, np.arange(count_of(array.dims))))
    return summed(products, tuple(dim for dim in products.dims if dim != along.columns))


def element_of(array: Node, position: int) -> Element:
    return Element("element", (array,), (), position)


def elements(tree: Node, dims: Dims) -> list[Node]:
    """The tree's value in each stratum of `dims`. The elements share one computation of the array."""
    members: Sequence[Node] = [tree]
    if tree.dims:
        tree = folded(tree)
        if isinstance(tree, Numbers):
            members = list(map(Number, tree.values.tolist()))
        elif isinstance(tree, Stack):
            members = tree.arguments
        else:
            members = [element_of(tree, position) for position in range(count_of(tree.dims))]
    return [members[position] for position in positions(tree.dims, dims)]


def written_out(tree: Node, dims: Dims) -> list[Node]:
    """The same as `elements`, but with a tree of its own for each, which names only what it reads."""

    @cache
    def in_each(node: Node, wide: Dims) -> list[Node]:
        members = parts(node)
        return [members[position] for position in positions(node.dims, wide)]

    @cache
    def parts(node: Node) -> Sequence[Node]:
        if isinstance(node, Element):
            return [parts(node.arguments[0])[node.position]]
        if isinstance(node, Gather):
            terms = parts(node.arguments[0])
            groups = np.split(node.sources, node.starts[1:-1])
            return [total([terms[source] for source in group]) for group in groups]
        if isinstance(node, Mix):
            return parts(_summed_products(node.arguments[0], node.arguments[1], node.along))
        if not node.dims or isinstance(node, Numbers | Stack):
            return elements(node, node.dims)
        assert isinstance(node, Call | Piecewise)
        by_stratum = zip(*(in_each(child, node.dims) for child in node.arguments), strict=True)
        return [replace(node, arguments=arguments) for arguments in by_stratum]

    return in_each(tree, dims)
