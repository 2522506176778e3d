"""Checking and evaluating expression trees with NumPy."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from epi_cli.arrays import Floats
from epi_cli.errors import InputError, quoted, suggest
from epi_cli.spec.functions import FUNCTIONS, OPERATORS, Function
from epi_cli.spec.parser import parse
from epi_cli.spec.tree import Call, Name, Node, Number, Piecewise, is_number, names_in, walk


def evaluate(
    tree: Node,
    variables: Mapping[str, Any] | None = None,
    extra: Mapping[str, Function] | None = None,
) -> Floats:
    """The value of a tree, broadcast over its variables. Undefined results are NaN or inf."""
    known = variables or {}
    functions = {**OPERATORS, **FUNCTIONS, **(extra or {})}
    done: dict[Node, Any] = {}

    def value(node: Node) -> Any:
        if isinstance(node, Number):
            return node.value
        if isinstance(node, Name):
            return known[node.name]
        if isinstance(node, Piecewise) and node.table:
            breaks, levels = node.table
            return levels[np.searchsorted(breaks, known["t"], "right")]
        if node not in done:
            arguments = [value(argument) for argument in node.arguments]
            if isinstance(node, Call):
                done[node] = functions[node.function].compute(*arguments)
            else:
                done[node] = _choose(np.searchsorted(node.breaks, known["t"], "right"), arguments)
        return done[node]

    with np.errstate(all="ignore"):
        result = np.asarray(value(tree), dtype=np.float64)
    done.clear()  # `value` refers to itself, so these arrays would wait for the garbage collector.
    return result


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
    calls = [node for node in nodes if isinstance(node, Call)]
    for call in calls:
        function = offered.get(call.function) or OPERATORS.get(call.function)
        if function is None:
            raise InputError(
                f"there is no function {quoted(call.function)} here.",
                suggest(call.function, offered, "The functions are"),
            )
        if len(call.arguments) not in function.arities:
            wanted = " or ".join(map(str, function.arities))
            raise InputError(
                f"{call.function} takes {wanted} argument(s), not {len(call.arguments)}.",
                "Check the commas between its brackets.",
            )
    for node in nodes:
        is_plain = is_number(node) and not any(
            isinstance(part, Call) and part.function in (extra or {}) for part in walk(node)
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
