"""Interval arithmetic on trees: the least and greatest value while `t` crosses a window.

The bounds are never too tight, which is what makes thinning exact. They may be loose or infinite.
"""

import math
from dataclasses import replace

from epi_cli.spec.broadcasting import spread
from epi_cli.spec.tree import ArrayCall, Call, Mix, Name, Node, Number, apply

WINDOW = ("window start", "window end")
"""The names of the window's ends, which no name of a user's can equal."""

Interval = tuple[Node, Node]
_RISING = ("exp", "tanh", "logistic", "floor", "min", "max", "+")


def bounds(trees: list[Node]) -> list[Interval]:
    """For each tree, trees for its bounds. A part without `t` is both of its own bounds."""
    done: dict[Node, Interval] = {}

    def bound(node: Node) -> Interval:
        if isinstance(node, Name) and node.name == "t":
            return Name(WINDOW[0]), Name(WINDOW[1])
        if not isinstance(node, Call):
            return node, node
        if node not in done:
            parts = [bound(argument) for argument in node.arguments]
            is_steady = all(low is high for low, high in parts)
            if is_steady:
                done[node] = node, node
            elif isinstance(node, ArrayCall):
                done[node] = _across_strata(node, parts)
            else:
                low, high = _apply(node.function, parts)
                done[node] = spread(low, node.dims), spread(high, node.dims)
        return done[node]

    return [bound(tree) for tree in trees]


def _across_strata(node: ArrayCall, parts: list[Interval]) -> Interval:
    """Sums and selections rise with what they read. A product is bounded about its midpoint.

    With a matrix M +- m and an array x +- r, that is M x +- (|M| r + m (|x| + r)).
    """
    lows, highs = zip(*parts, strict=True)
    if not isinstance(node, Mix):
        return replace(node, arguments=lows), replace(node, arguments=highs)

    def half(function: str, part: Interval) -> Node:
        return apply("*", apply(function, part[1], part[0]), Number(0.5))

    def mix(matrix: Node, array: Node) -> Node:
        return replace(node, arguments=(matrix, array))

    (matrix, array), (matrix_radius, radius) = ([half(f, part) for part in parts] for f in "+-")
    error = mix(apply("abs", matrix), radius)
    if lows[0] is not highs[0]:
        error = apply("+", error, mix(matrix_radius, apply("+", apply("abs", array), radius)))
    middle = mix(matrix, array)
    return apply("-", middle, error), apply("+", middle, error)


def _apply(function: str, parts: list[Interval]) -> Interval:
    (low, high), (other_low, other_high) = parts[0], parts[-1]
    if function in _RISING:
        lows, highs = zip(*parts, strict=True)
        return apply(function, *lows), apply(function, *highs)
    match function:
        case "log" | "sqrt":
            return apply(function, apply("max", low, Number(0.0))), apply(function, high)
        case "neg":
            return apply("neg", high), apply("neg", low)
        case "-":
            return apply("-", low, other_high), apply("-", high, other_low)
        case "*":
            return _corners("*", *parts)
        case "/":
            if other_low is other_high:
                return _corners("/", *parts)
            return _unless(_spans_zero(parts[1]), _corners("/", *parts), _everything())
        case "^":
            return _power(*parts)
        case "abs":
            least = apply("max", apply("max", low, apply("neg", high)), Number(0.0))
            return least, apply("max", apply("neg", low), high)
        case "cos":
            return _cosine(low, high)
        case "sin":
            return _cosine(*(apply("-", end, Number(math.pi / 2)) for end in (low, high)))
        case "mod":
            widest = apply("min", other_low, Number(0.0)), apply("max", other_high, Number(0.0))
            first, last = (apply("floor", end) for end in _apply("/", parts))
            within = _apply("-", [parts[0], _corners("*", parts[1], (first, first))])
            return _unless(apply("!=", first, last), within, widest)
        case "ifelse":
            never = apply("*", apply("==", low, Number(0.0)), apply("==", high, Number(0.0)))
            either = apply("min", parts[1][0], other_low), apply("max", parts[1][1], other_high)
            return _unless(_spans_zero(parts[0]), parts[1], _unless(never, either, parts[2]))
        case "<" | "<=":
            return apply(function, high, other_low), apply(function, low, other_high)
        case ">" | ">=":
            return apply(function, low, other_high), apply(function, high, other_low)
    assert function in ("==", "!="), f"{function} has no interval rule"
    return Number(0.0), Number(1.0)


def _everything() -> Interval:
    return Number(-math.inf), Number(math.inf)


def _spans_zero(interval: Interval) -> Node:
    return apply("*", apply("<=", interval[0], Number(0.0)), apply(">=", interval[1], Number(0.0)))


def _unless(condition: Node, usual: Interval, special: Interval) -> Interval:
    low, high = (apply("ifelse", condition, a, b) for a, b in zip(special, usual, strict=True))
    return low, high


def _corners(function: str, left: Interval, right: Interval) -> Interval:
    low, *others = (
        apply(function, a, b) for a in dict.fromkeys(left) for b in dict.fromkeys(right)
    )
    high = low
    for corner in others:
        low, high = apply("min", low, corner), apply("max", high, corner)
    return low, high


def _power(base: Interval, exponent: Interval) -> Interval:
    """Extremes lie at the corners, or at a base of 0."""
    low, high = _corners("^", base, exponent)
    zero = Number(0.0)
    at_zero = _corners("^", (zero, zero), exponent)
    widened = apply("min", low, at_zero[0]), apply("max", high, at_zero[1])
    with_zero = _unless(apply("<", exponent[0], Number(0.0)), widened, _everything())
    return _unless(_spans_zero(base), (low, high), with_zero)


def _cosine(low: Node, high: Node) -> Interval:
    def passes(phase: float) -> Node:
        turns = (
            apply("/", apply("-", end, Number(phase)), Number(2 * math.pi)) for end in (low, high)
        )
        return apply("!=", *(apply("floor", turn) for turn in turns))

    ends = apply("cos", low), apply("cos", high)
    return (
        apply("ifelse", passes(math.pi), Number(-1.0), apply("min", *ends)),
        apply("ifelse", passes(0.0), Number(1.0), apply("max", *ends)),
    )
