"""Expression trees.

Nodes compare by identity. Two equal literals stay two nodes, so the code generated from a tree
never depends on which numbers happen to coincide.

A node with `dims` stands for an array, with a value for each stratum of those dimensions.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from epi_cli.arrays import Floats, Integers
from epi_cli.spec.dimensions import Dimension, Dims, union


@dataclass(frozen=True, eq=False)
class Number:
    value: float
    dims: ClassVar[Dims] = ()


@dataclass(frozen=True, eq=False)
class Name:
    name: str
    dims: ClassVar[Dims] = ()


@dataclass(frozen=True, eq=False)
class Label:
    """A label in quotes, as in `I["60+"]`. It is only in trees whose names are not yet resolved."""

    text: str
    dimension: str | None = None
    dims: ClassVar[Dims] = ()


@dataclass(frozen=True, eq=False)
class Numbers:
    """A number for each stratum. `values` is flat."""

    dims: Dims
    values: Floats


@dataclass(frozen=True, eq=False)
class Call:
    """A function or an operator, applied; to arrays, stratum by stratum."""

    function: str
    arguments: tuple["Node", ...]

    @cached_property
    def dims(self) -> Dims:
        return union(*(argument.dims for argument in self.arguments))


@dataclass(frozen=True, eq=False)
class ArrayCall(Call):
    """An operation in which a stratum of the result reads other strata. `broadcasting.py` makes them."""

    result_dims: Dims

    @cached_property
    def dims(self) -> Dims:
        return self.result_dims


@dataclass(frozen=True, eq=False)
class Stack(ArrayCall):
    """An array of single values, which are the arguments."""


@dataclass(frozen=True, eq=False)
class Element(ArrayCall):
    """One value of an array."""

    position: int


@dataclass(frozen=True, eq=False)
class Gather(ArrayCall):
    """A sum, a selection or a broadcast: result[i] = sum(argument[sources[starts[i]:starts[i + 1]]])."""

    starts: Integers
    sources: Integers


@dataclass(frozen=True, eq=False)
class Mix(ArrayCall):
    """A square matrix times an array, along one of the array's dimensions."""

    along: Dimension


@dataclass(frozen=True, eq=False)
class Piecewise:
    """One constant per span of time: `arguments[k]` holds from `breaks[k - 1]` up to `breaks[k]`."""

    breaks: tuple[float, ...]
    arguments: tuple["Node", ...]

    @cached_property
    def dims(self) -> Dims:
        return union(*(argument.dims for argument in self.arguments))

    @cached_property
    def table(self) -> tuple[Floats, Floats] | None:
        """The breaks and the constants as arrays, if all are plain numbers. There may be thousands."""
        numbers = [
            each.value if isinstance(each, Number) else each.values
            for each in self.arguments
            if isinstance(each, Number | Numbers) and each.dims == self.dims
        ]
        is_plain = len(numbers) == len(self.arguments)
        return (np.array(self.breaks, np.float64), np.array(numbers)) if is_plain else None


Node = Number | Name | Label | Numbers | Call | Piecewise


def apply(function: str, *arguments: Node) -> Call:
    """Shorthand for building a call."""
    return Call(function, arguments)


def total(terms: list[Node]) -> Node:
    """The sum of the terms, as a balanced tree."""
    if len(terms) < 2:
        return terms[0] if terms else Number(0.0)
    half = len(terms) // 2
    return apply("+", total(terms[:half]), total(terms[half:]))


def walk(*roots: Node) -> Iterator[Node]:
    """Every node under the roots, once each, from left to right."""
    seen: set[Node] = set()
    pending = list(reversed(roots))
    while pending:
        node = pending.pop()
        if node not in seen:
            seen.add(node)
            yield node
            if isinstance(node, Call | Piecewise):
                pending.extend(reversed(node.arguments))


def bottom_up(*roots: Node) -> list[Node]:
    """Every node under the roots, once each, and each after all of its arguments."""
    ordered: dict[Node, None] = {}
    pending = [(root, False) for root in reversed(roots)]
    while pending:
        node, is_ready = pending.pop()
        if is_ready or not isinstance(node, Call | Piecewise):
            ordered[node] = None
        elif node not in ordered:
            pending.append((node, True))
            pending.extend((argument, False) for argument in reversed(node.arguments))
    return list(ordered)


def names_in(*roots: Node) -> list[str]:
    """The names that the trees mention, in order of first mention."""
    return list(dict.fromkeys(node.name for node in walk(*roots) if isinstance(node, Name)))


def whole_array(tree: Node) -> Node:
    """The array that a tree is an element of; or else the tree. Elements share their array's traits."""
    return tree.arguments[0] if isinstance(tree, Element) else tree


def is_number(node: Node) -> bool:
    """Whether the tree's value, or that of each of its strata, depends on nothing."""
    return not any(isinstance(part, Name | Piecewise) for part in walk(node))


def rewriter(replacement: Callable[[Node], Node | None]) -> Callable[[Node], Node]:
    """A function that copies trees, putting `replacement(node)` wherever that is not None.

    Nodes that are shared, within a tree or between trees, stay shared.
    """
    done: dict[Node, Node] = {}

    def rewrite(node: Node) -> Node:
        if node not in done:
            new = replacement(node)
            if new is None and isinstance(node, Call | Piecewise):
                new = replace(node, arguments=tuple(map(rewrite, node.arguments)))
            done[node] = new or node
        return done[node]

    return rewrite


def substitution(trees: Mapping[str, Node]) -> Callable[[Node], Node]:
    """A rewriter that puts trees in place of some names."""
    return rewriter(lambda node: trees.get(node.name) if isinstance(node, Name) else None)


def substituted(tree: Node, trees: Mapping[str, Node]) -> Node:
    return substitution(trees)(tree)


def without_empty_divisors(tree: Node) -> Node:
    """The tree with whatever it divides by taken as 1 where that is 0, so that a share of nobody is 0."""

    def replacement(node: Node) -> Node | None:
        if not (isinstance(node, Call) and node.function == "/"):
            return None
        part, whole = map(rewrite, node.arguments)
        return apply("/", part, apply("+", whole, apply("==", whole, Number(0.0))))

    rewrite = rewriter(replacement)
    return rewrite(tree)
