"""Expression trees as straight-line Python.

The trees that arrive here hold generated names only, so no text of a user's reaches the source.
"""

from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

from epi_cli.spec.parser import COMPARISONS
from epi_cli.spec.tree import Call, Name, Node, Number, bottom_up

MAX_FACTORS = 12
"""A longer product is not reordered, since shared factors can double its length at each level."""
MAX_WIDTH = 70
"""A longer piece of code gets a statement of its own."""

_ARITHMETIC = {"+": "({0} + {1})", "-": "({0} - {1})", "neg": "(-{0})", "reciprocal": "(1.0 / {0})"}
_ELEMENTARY = ("exp", "log", "sqrt", "sin", "cos", "tanh")
_COMPARING = ("less", "less_equal", "greater", "greater_equal", "equal", "not_equal")

SCALARS = _ARITHMETIC | {
    **{sign: f"(({{0}} {sign} {{1}}) * 1.0)" for sign in COMPARISONS},
    **{name: f"math.{name}({{0}})" for name in _ELEMENTARY},
    "^": "scalars.power({0}, {1})",
    "logistic": "(1.0 / (1.0 + math.exp(-{0})))",
    "abs": "abs({0})",
    "floor": "({0} // 1.0)",
    "mod": "({0} % {1})",
    "min": "min({0}, {1})",
    "max": "max({0}, {1})",
    "ifelse": "scalars.where({0}, {1}, {2})",
}
"""The code of each operation on single numbers."""

LANES = _ARITHMETIC | {
    **{
        sign: f"lanes.{name}({{0}}, {{1}})"
        for sign, name in zip(COMPARISONS, _COMPARING, strict=True)
    },
    **{name: f"lanes.{name}({{0}})" for name in (*_ELEMENTARY, "floor")},
    "exp": "exp({0})",
    "log": "log({0})",
    "^": "power({0}, {1})",
    "logistic": "(1.0 / (1.0 + exp(-{0})))",
    "abs": "lanes.absolute({0})",
    "mod": "({0} - {1} * lanes.floor({0} / {1}))",
    "min": "lanes.where(lanes.less({1}, {0}), {1}, {0})",
    "max": "lanes.where(lanes.less({0}, {1}), {1}, {0})",
    "ifelse": "lanes.where({0}, {1}, {2})",
}
"""The code of each operation on several strata or particles at once (see `lanes.py`, `lane_math.py`)."""


class Block(NamedTuple):
    """Assignments to temporaries, and the results in terms of them."""

    statements: list[str]
    results: dict[str, str]


class _Canonical:
    """Trees in a form in which equal parts are one node, and a product lists all of its factors.

    The factors that are known last come last: constants, the time, the state, and then adjoints. A
    solver's speed is set by the chain of operations from one state to the next, which this shortens.
    """

    def __init__(self) -> None:
        self._known: dict[object, Node] = {}
        self._lateness: dict[Node, int] = {}

    def of(self, trees: list[Node]) -> list[Node]:
        done: dict[Node, Node] = {}
        for node in bottom_up(*trees):
            if isinstance(node, Call):
                done[node] = self._operation(
                    node.function, [done[child] for child in node.arguments]
                )
            else:
                done[node] = self._leaf(node)
        return [done[tree] for tree in trees]

    def _leaf(self, node: Node) -> Node:
        node = self._known.setdefault(repr(node), node)
        name = node.name if isinstance(node, Name) else "c"
        self._lateness[node] = 1 if name == "x0" else {"c": 0, "x": 2}.get(name[0], 3)
        return node

    def _call(self, function: str, *arguments: Node) -> Node:
        node = self._known.setdefault((function, arguments), Call(function, arguments))
        self._lateness[node] = max(map(self._lateness.__getitem__, arguments))
        return node

    def _operation(self, function: str, arguments: list[Node]) -> Node:
        if function not in ("*", "/"):
            return self._call(function, *arguments)
        if _is(arguments[0], "neg") or _is(arguments[1], "neg"):
            side = int(_is(arguments[1], "neg"))
            arguments[side] = _parts(arguments[side], "neg")[0]
            return self._call("neg", self._operation(function, arguments))
        first, second = (_parts(argument, "*") for argument in arguments)
        if len(first) + len(second) > MAX_FACTORS:
            first, second = arguments[:1], arguments[1:]
        factors = list(first)
        for factor in second if function == "*" else map(self._reciprocal, second):
            if self._reciprocal(factor) in factors:
                factors.remove(self._reciprocal(factor))
            else:
                factors.append(factor)
        one = self._leaf(Number(1.0))
        factors = [factor for factor in factors if factor is not one] or [one]
        factors.sort(key=self._lateness.__getitem__)
        return self._call("*", *factors) if factors[1:] else factors[0]

    def _reciprocal(self, node: Node) -> Node:
        if _is(node, "reciprocal"):
            return _parts(node, "reciprocal")[0]
        return self._call("reciprocal", node)


def _is(node: Node, function: str) -> bool:
    return isinstance(node, Call) and node.function == function


def _parts(node: Node, function: str) -> list[Node]:
    """The arguments of a call of this function; or else the node alone."""
    return list(node.arguments) if isinstance(node, Call) and _is(node, function) else [node]


def write_block(trees: Mapping[str, Node], operations: Mapping[str, str] = SCALARS) -> Block:
    """Code for the value of each named tree. A part that is used twice is computed once."""
    roots = _Canonical().of(list(trees.values()))
    nodes, uses = bottom_up(*roots), Counter(roots)
    forms: dict[Node, str] = {}
    for node in nodes:
        if isinstance(node, Call):
            product = "(" + " * ".join(f"{{{i}}}" for i in range(len(node.arguments))) + ")"
            forms[node] = product if node.function == "*" else operations[node.function]
            for index, argument in enumerate(node.arguments):
                uses[argument] += forms[node].count(f"{{{index}}}")

    statements: list[str] = []
    code: dict[Node, str] = {}
    for node in nodes:
        if not isinstance(node, Call):
            code[node] = node.name if isinstance(node, Name) else repr(_value(node))
            continue
        code[node] = forms[node].format(*(code[argument] for argument in node.arguments))
        if uses[node] > 1 or len(code[node]) > MAX_WIDTH:
            temporary = f"w{len(statements)}"
            statements.append(f"{temporary} = {_bare(code[node])}")
            code[node] = temporary
    results = {name: _bare(code[root]) for name, root in zip(trees, roots, strict=True)}
    return Block(statements, results)


def _value(node: Node) -> float:
    assert isinstance(node, Number)
    return node.value


def _bare(code: str) -> str:
    """Code without its outermost brackets. An operation that opens with one also closes with it."""
    return code[1:-1] if code.startswith("(") else code
