"""Expression trees as straight-line Python, with derivatives, by way of sympy.

The trees that arrive here hold generated names only, so no text of a user's reaches sympy.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import sympy
from sympy.printing.precedence import PRECEDENCE
from sympy.printing.str import StrPrinter

from epi_cli.spec.parser import COMPARISONS
from epi_cli.spec.tree import Call, Name, Node


def _opaque(name: str, code: str, slopes: Callable[..., Sequence[Any]] | None = None) -> Any:
    """A function that sympy does not look into. Without `slopes` its derivatives are 0."""

    def fdiff(self: Any, argindex: int = 1) -> Any:
        return sympy.sympify(slopes(*self.args)[argindex - 1] if slopes else 0, strict=True)

    return type(name, (sympy.Function,), {"code": code, "fdiff": fdiff})


_COMPARE = {
    sign: _opaque(f"compare{index}", f"(1.0 if {{0}} {sign} {{1}} else 0.0)")
    for index, sign in enumerate(COMPARISONS)
}
_below = _COMPARE["<"]
_by_base = _opaque("power_by_base", "power_by_base({0}, {1})")
_by_exponent = _opaque("power_by_exponent", "power_by_exponent({0}, {1})")
_sqrt_slope = _opaque("sqrt_slope", "sqrt_slope({0})")
_floor = _opaque("round_down", "({0} // 1.0)")
_logistic: Any = _opaque(
    "logistic", "(1.0 / (1.0 + math.exp(-{0})))", lambda x: [_logistic(x) * _logistic(-x)]
)
_ifelse = _opaque("ifelse", "({1} if {0} != 0.0 else {2})")
# The branch that is not taken may be NaN, so it must be left out and not multiplied by 0.
_ifelse._eval_derivative = lambda self, symbol: (
    _ifelse(self.args[0], self.args[1].diff(symbol), self.args[2].diff(symbol))
    if self.args[1].has(symbol) or self.args[2].has(symbol)
    else sympy.S.Zero
)

_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "neg": operator.neg,
    **_COMPARE,
    "^": _opaque("power", "power({0}, {1})", lambda x, a: [_by_base(x, a), _by_exponent(x, a)]),
    "exp": sympy.exp,
    "log": sympy.log,
    "sqrt": _opaque("root", "math.sqrt({0})", lambda x: [_sqrt_slope(x)]),
    "sin": sympy.sin,
    "cos": sympy.cos,
    "tanh": sympy.tanh,
    "logistic": _logistic,
    "abs": _opaque("size", "abs({0})", lambda x: [_below(0, x) - _below(x, 0)]),
    "floor": _floor,
    "mod": _opaque("remainder", "({0} % {1})", lambda x, m: [1, -_floor(x / m)]),
    "min": _opaque("least", "min({0}, {1})", lambda a, b: [1 - _below(b, a), _below(b, a)]),
    "max": _opaque("most", "max({0}, {1})", lambda a, b: [1 - _below(a, b), _below(a, b)]),
    "ifelse": _ifelse,
}


class _Printer(StrPrinter):  # type: ignore[misc]
    """Prints Python, with the factors that are computed last put last, to shorten dependency chains."""

    def __init__(self, temporaries: list[tuple[Any, Any]]) -> None:
        super().__init__()
        self._ranks: dict[Any, int] = {}
        for symbol, value in temporaries:
            self._ranks[symbol] = self._lateness(value)

    def _lateness(self, expression: Any) -> int:
        """0 for constants, 1 for the time, 2 for the state and 3 for derivatives being passed on."""

        def rank(name: str) -> int:
            return 1 if name == "x0" else {"c": 0, "x": 2}.get(name[0], 3)

        return max((self._ranks.get(s, rank(s.name)) for s in expression.free_symbols), default=0)

    def _print_Function(self, call: Any) -> str:
        arguments = [self.parenthesize(argument, 100) for argument in call.args]
        code: str = getattr(call, "code", f"math.{call.func.__name__}({{0}})")
        return code.format(*arguments)

    def _print_Mul(self, product: Any) -> str:
        factors = sorted(product.as_ordered_factors(), key=self._lateness)
        return " * ".join(self.parenthesize(factor, PRECEDENCE["Mul"], True) for factor in factors)

    def _print_Rational(self, number: Any) -> str:
        return repr(float(number))

    _print_Integer = _print_Rational

    def _print_Pow(self, power: Any, rational: bool = False) -> str:
        base, exponent = self.parenthesize(power.base, 100), power.exp
        if not exponent.is_Integer:
            return f"math.pow({base}, {self._print(exponent)})"
        product = " * ".join([base] * abs(int(exponent)))
        return f"({product})" if exponent > 0 else f"(1.0 / ({product}))"

    def _print_ComplexInfinity(self, _: Any) -> str:
        return "math.nan"

    _print_NaN = _print_ImaginaryUnit = _print_ComplexInfinity

    def _print_Exp1(self, _: Any) -> str:
        return "math.e"

    def _print_Pi(self, _: Any) -> str:
        return "math.pi"


class Block(NamedTuple):
    """Assignments to temporaries, and the results in terms of them."""

    statements: list[str]
    results: dict[str, str]


def _to_sympy(trees: Sequence[Node]) -> list[Any]:
    done: dict[Node, Any] = {}

    def convert(node: Node) -> Any:
        if node not in done:
            if isinstance(node, Name):
                done[node] = sympy.Symbol(node.name)
            else:
                assert isinstance(node, Call)
                done[node] = _FUNCTIONS[node.function](*map(convert, node.arguments))
        return done[node]

    return [convert(tree) for tree in trees]


def _block(expressions: dict[str, Any]) -> Block:
    shared, results = sympy.cse(list(expressions.values()), sympy.numbered_symbols("w"))
    write = _Printer(shared).doprint
    statements = [f"{symbol} = {write(value)}" for symbol, value in shared]
    return Block(statements, dict(zip(expressions, map(write, results), strict=True)))


def values(trees: dict[str, Node]) -> Block:
    """Code for the value of each named tree."""
    return _block(dict(zip(trees, _to_sympy(list(trees.values())), strict=True)))


def pullback(trees: dict[str, Node], inputs: Sequence[str]) -> Block:
    """Code for the derivative, by each input, of the sum of trees weighted by their names.

    Inputs that the sum does not depend on are left out.
    """
    terms = list(zip(map(sympy.Symbol, trees), _to_sympy(list(trees.values())), strict=True))
    mentioned = [term.free_symbols for _, term in terms]
    slopes = {
        str(symbol): sympy.Add(
            *(
                weight * term.diff(symbol)
                for (weight, term), symbols in zip(terms, mentioned, strict=True)
                if symbol in symbols
            )
        )
        for symbol in map(sympy.Symbol, inputs)
    }
    return _block({name: slope for name, slope in slopes.items() if slope != 0})
