"""Checking and evaluating expression trees with NumPy."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from epi_cli.arrays import Floats
from epi_cli.errors import InputError, quoted, suggest
from epi_cli.spec.dimensions import Dims, count_of, positions
from epi_cli.spec.functions import FUNCTIONS, OPERATORS, Function
from epi_cli.spec.parser import LIST, NAMED, SELECTION, parse
from epi_cli.spec.tree import (
    ArrayCall,
    Call,
    Element,
    Gather,
    Label,
    Mix,
    Name,
    Node,
    Number,
    Numbers,
    Piecewise,
    Stack,
    is_number,
    names_in,
    walk,
)


class Variables(dict[str, Any]):
    """Values by name that remember the arrays computed from them, which many elements may share."""

    def __init__(self, values: Mapping[str, Any]) -> None:
        super().__init__(values)
        self.arrays: dict[Node, Any] = {}


def evaluate(
    tree: Node,
    variables: Mapping[str, Any] | None = None,
    extra: Mapping[str, Function] | None = None,
) -> Floats:
    """The value of a tree, broadcast over its variables. Undefined results are NaN or inf.

    A tree with dimensions has one more axis, the last, for its strata.
    """
    evaluation = _Evaluation({} if variables is None else variables, extra or {})
    with np.errstate(all="ignore"):
        return np.asarray(evaluation.value(tree), dtype=np.float64)


class _Evaluation:
    """The values of one tree's nodes, each computed once.

    A recursive closure would refer to itself, and so hold every array until the garbage collector ran.
    """

    def __init__(self, known: Mapping[str, Any], extra: Mapping[str, Function]) -> None:
        self.known = known
        self.functions = {**OPERATORS, **FUNCTIONS, **extra}
        self.done: dict[Node, Any] = {}
        self.arrays = known.arrays if isinstance(known, Variables) else {}

    def value(self, node: Node) -> Any:
        if isinstance(node, Number):
            return node.value
        if isinstance(node, Name):
            return self.known[node.name]
        if isinstance(node, Numbers):
            return node.values
        if isinstance(node, Piecewise) and node.table:
            breaks, levels = node.table
            return levels[np.searchsorted(breaks, self.known["t"], "right")]
        if isinstance(node, Element):
            if (array := node.arguments[0]) not in self.arrays:
                self.arrays[array] = self.value(array)
            return self.arrays[array][..., node.position]
        if node not in self.done:
            assert isinstance(node, Call | Piecewise)
            self.done[node] = self._combined(node, [self.value(part) for part in node.arguments])
        return self.done[node]

    def _combined(self, node: Call | Piecewise, arguments: list[Any]) -> Any:
        if isinstance(node, ArrayCall):
            return _across_strata(node, arguments)
        if node.dims:
            pairs = zip(arguments, node.arguments, strict=True)
            arguments = [_aligned(value, tree.dims, node.dims) for value, tree in pairs]
        if isinstance(node, Call):
            return self.functions[node.function].compute(*arguments)
        piece = np.searchsorted(node.breaks, self.known["t"], "right")
        return _choose(_aligned(piece, (), node.dims), arguments)


def _aligned(values: Any, dims: Dims, wanted: Dims) -> Any:
    """Values with some dimensions, ready to broadcast with an array that has more."""
    if dims == wanted:
        return values
    return values[..., positions(dims, wanted)] if dims else np.asarray(values)[..., None]


def _across_strata(node: ArrayCall, arguments: list[Any]) -> Floats:
    if isinstance(node, Stack):
        return np.stack(np.broadcast_arrays(*arguments), axis=-1)
    if isinstance(node, Mix):
        matrix, array = arguments
        size, inner = len(node.along), count_of(node.dims[node.dims.index(node.along) + 1 :])
        matrices = matrix.reshape(*matrix.shape[:-1], 1, size, size)
        product = matrices @ array.reshape(*array.shape[:-1], -1, size, inner)
        return np.asarray(product.reshape(*product.shape[:-3], -1))
    assert isinstance(node, Gather)
    array = arguments[0] if node.arguments[0].dims else np.asarray(arguments[0])[..., None]
    result = np.zeros((*array.shape[:-1], count_of(node.dims)))
    is_filled = np.diff(node.starts) > 0
    if is_filled.any():
        terms = array[..., node.sources]
        result[..., is_filled] = np.add.reduceat(terms, node.starts[:-1][is_filled], axis=-1)
    return result if node.dims else result[..., 0]


def _choose(piece: Any, options: list[Any]) -> Any:
    """For each element, the option that `piece` names."""
    stacked = np.stack(np.broadcast_arrays(*options), axis=-1)
    shape = np.broadcast_shapes(stacked.shape[:-1], np.shape(piece))
    every = np.broadcast_to(stacked, (*shape, len(options)))
    return np.take_along_axis(every, np.broadcast_to(piece, shape)[..., None], -1)[..., 0]


def check_functions(tree: Node, extra: Mapping[str, Function] | None = None) -> None:
    """Refuse unknown functions, wrong numbers of arguments, and numbers that are not finite."""
    offered = {**FUNCTIONS, **(extra or {})}
    nodes = list(walk(tree))
    if SELECTION not in offered and any(isinstance(node, Label) for node in nodes):
        raise InputError(
            "text in quotes cannot be used here.",
            "Write a column's name between backticks, as in `New cases`; and numbers without quotes.",
        )
    calls = [node for node in nodes if isinstance(node, Call)]
    for call in calls:
        function = offered.get(call.function) or OPERATORS.get(call.function)
        if function is None and call.function == LIST:
            raise InputError("a list cannot stand here.", "To group terms, use round brackets.")
        if function is None and call.function.endswith(NAMED):
            raise InputError(
                f"{quoted(call.function)} gives an argument by name, which only distributions take.",
                "Give the arguments in their order. To compare two values, write ==.",
            )
        if function is None:
            raise InputError(
                f"there is no function {quoted(call.function)} here.",
                suggest(call.function, filter(str.isidentifier, offered), "The functions are"),
            )
        if len(call.arguments) not in function.arities:
            wanted = " or ".join(map(str, function.arities))
            raise InputError(
                f"{call.function} takes {wanted} argument(s), not {len(call.arguments)}.",
                "Check the commas between its brackets.",
            )
    for node in nodes:
        is_plain = is_number(node) and not any(
            isinstance(part, Label) or (isinstance(part, Call) and part.function in (extra or {}))
            for part in walk(node)
        )
        if is_plain and not np.isfinite(evaluate(node)):
            raise InputError(
                "part of the expression is not a finite number.",
                "Look for an overflow, a division by 0, or the log or root of a negative number.",
            )


def number(text: str) -> float:
    """The value of an expression that may hold numbers only, such as `1/7`."""
    tree = parse(text)
    if names_in(tree):
        raise InputError(
            f"{quoted(text)} is not a number.", "Write a number such as 3, 1e-3, 1/7 or sqrt(50)."
        )
    check_functions(tree)
    return float(evaluate(tree))
