"""Forward-mode differentiation of expression trees, and where their Jacobian has entries.

The *tangent* of a tree is its derivative along a direction: the Jacobian times that direction. It is a
tree itself, so it compiles like any other, and its adjoint gives second derivatives.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from operator import or_

import numpy as np

from epi_cli.compiler.derivatives import slopes_of
from epi_cli.spec.broadcasting import spread
from epi_cli.spec.dimensions import count_of, positions
from epi_cli.spec.evaluate import evaluate
from epi_cli.spec.tree import (
    ArrayCall,
    Call,
    Element,
    Gather,
    Mix,
    Name,
    Node,
    Number,
    Stack,
    apply,
    bottom_up,
    is_number,
    total,
)


def direction_of(name: str) -> str:
    """The name of a direction's component, which no name of a user's can equal."""
    return f"change in {name}"


def tangents(trees: Sequence[Node], inputs: Sequence[str]) -> list[Node]:
    """Each tree's tangent, in terms of the inputs and of `direction_of` each."""
    directions = {name: Name(direction_of(name)) for name in inputs}
    found: dict[Node, Node] = {}
    for node in bottom_up(*trees):
        if isinstance(node, Name) and node.name in directions:
            found[node] = directions[node.name]
        elif isinstance(node, Call) and any(argument in found for argument in node.arguments):
            terms = _terms(node, [found.get(argument) for argument in node.arguments])
            if terms:
                found[node] = spread(total(terms), node.dims)
    return [found.get(tree) or Number(0.0) for tree in trees]


def _terms(node: Call, given: list[Node | None]) -> list[Node]:
    """The terms of a call's tangent, from those of its arguments. None stands for 0."""
    zero = Number(0.0)
    if isinstance(node, Stack):
        return [replace(node, arguments=tuple(each or zero for each in given))]
    if isinstance(node, ArrayCall):  # Each is linear in each of its arguments.
        return [
            replace(node, arguments=(*node.arguments[:at], tangent, *node.arguments[at + 1 :]))
            for at, tangent in enumerate(given)
            if tangent
        ]
    if node.function == "ifelse":
        branches = [each or zero for each in given[1:]]
        return [apply("ifelse", node.arguments[0], *branches)] if any(given[1:]) else []
    terms = []
    for slope, tangent in zip(slopes_of(node), given, strict=False):
        if tangent:
            is_one = isinstance(slope, Number) and slope.value == 1
            terms.append(tangent if is_one else apply("*", slope, tangent))
    return terms


def inputs_read(trees: Sequence[Node], inputs: Sequence[str]) -> list[int]:
    """For each tree of a single value, the inputs that it may change with, as the bits of a number."""
    bits = {name: 1 << position for position, name in enumerate(inputs)}
    found: dict[Node, list[int]] = {}
    for node in bottom_up(*trees):
        if isinstance(node, Call):
            found[node] = _read_by(node, [found[argument] for argument in node.arguments])
        else:
            bit = bits.get(node.name, 0) if isinstance(node, Name) else 0
            found[node] = [bit] * count_of(node.dims)
    return [found[tree][0] for tree in trees]


def _read_by(node: Call, given: list[list[int]]) -> list[int]:
    """The bits of each of a call's strata, from those of its arguments."""
    if isinstance(node, Stack):
        return [bits for (bits,) in given]
    if isinstance(node, Element):
        return [given[0][node.position]]
    if isinstance(node, Gather):
        groups = np.split(node.sources, node.starts[1:-1])
        return [reduce(or_, (given[0][source] for source in group), 0) for group in groups]
    if isinstance(node, Mix):
        return _read_by_mix(node, *given)
    found = [0] * count_of(node.dims)
    for argument, bits in zip(node.arguments, given, strict=True):
        if any(bits):
            aligned = positions(argument.dims, node.dims).tolist()
            found = [so_far | bits[at] for so_far, at in zip(found, aligned, strict=True)]
    return found


def _read_by_mix(node: Mix, matrix: list[int], array: list[int]) -> list[int]:
    """A stratum reads its row of the matrix, and the array wherever that row may have an entry."""
    size, inner = len(node.along), count_of(node.dims[node.dims.index(node.along) + 1 :])
    weights = evaluate(node.arguments[0]) if is_number(node.arguments[0]) else np.ones(size * size)
    columns = [np.flatnonzero(row).tolist() for row in weights.reshape(size, size)]
    found = []
    for stratum in range(len(array)):
        row = stratum // inner % size
        terms = (array[stratum + (b - row) * inner] | matrix[row * size + b] for b in columns[row])
        found.append(reduce(or_, terms, 0))
    return found
