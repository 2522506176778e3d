"""Jumps that depend on time alone, such as `t > 50` or `mod(t, 7) < 5`, as breaks for the solvers.

They are found by bisection under interval arithmetic, so no pulse is too brief to be seen.
"""

from collections.abc import Callable

import numpy as np

from epi_cli.arrays import Floats, Mask
from epi_cli.errors import InputError
from epi_cli.model.intervals import WINDOW, bounds
from epi_cli.model.shapes import Window, blend, blurred_step
from epi_cli.spec.evaluate import evaluate
from epi_cli.spec.timeline import snap
from epi_cli.spec.tree import (
    Call,
    Name,
    Node,
    Number,
    Numbers,
    Piecewise,
    apply,
    names_in,
    rewriter,
    walk,
)

MAX_JUMPS = 50_000
_JUMPING = ("<", "<=", ">", ">=", "floor")


def switch_finder(duration: float, window: Window, varying: list[str]) -> Callable[[Node], Node]:
    """A function that turns such parts of a tree into piecewise constants, innermost first.

    It also blurs a comparison of `t` with an estimated day. `varying` are the names that vary.
    """

    def blurred(node: Node) -> Node | None:
        if not isinstance(node, Call) or node.function not in _JUMPING[:4]:
            return None
        for side, (time, day) in enumerate((node.arguments, node.arguments[::-1])):
            is_estimated = names_in(day) and not {*names_in(day)} & {*varying}
            if isinstance(time, Name) and time.name == "t" and is_estimated:
                step = blurred_step(day, window)
                return step if ("<" in node.function) == side else apply("-", Number(1.0), step)
        return None

    def replace(node: Node) -> Node | None:
        if (
            isinstance(node, Call)
            and node.function == "ifelse"
            and (share := blurred(node.arguments[0]))
        ):
            return blend(rewrite(node.arguments[2]), rewrite(node.arguments[1]), share)
        if not isinstance(node, Call) or node.function not in (*_JUMPING, "mod"):
            return None
        if names_in(node) != ["t"]:
            return blurred(node)
        inner = Call(node.function, tuple(map(rewrite, node.arguments)))
        if node.function != "mod":
            return _piecewise(inner, duration)
        value, period = inner.arguments
        turns = _piecewise(apply("floor", apply("/", value, period)), duration)
        return apply("-", value, apply("*", period, turns))

    rewrite = rewriter(replace)
    return rewrite


def _piecewise(tree: Node, duration: float) -> Node:
    given = [time for node in walk(tree) if isinstance(node, Piecewise) for time in node.breaks]
    marks = np.unique(np.clip([0.0, *given, duration], 0, duration))
    marks = np.union1d(marks, snap(_possible_jumps(tree, marks[:-1], marks[1:])))
    levels = evaluate(tree, {"t": (marks[:-1] + marks[1:]) / 2})
    changes = np.flatnonzero(_in_any_stratum(levels[1:] != levels[:-1], tree)) + 1
    options = tuple(
        Numbers(tree.dims, level) if tree.dims else Number(float(level))
        for level in levels[np.append(0, changes)]
    )
    return Piecewise(tuple(marks[changes].tolist()), options)


def _in_any_stratum(flags: Mask, tree: Node) -> Mask:
    return np.asarray(flags.any(axis=-1)) if tree.dims else flags


def _possible_jumps(tree: Node, starts: Floats, ends: Floats) -> Floats:
    ((low, high),) = bounds([tree])
    for _ in range(70):
        middles = (starts + ends) / 2
        # A piece holds up to its end but not at it, so look just inside.
        inside = np.maximum(np.nextafter(ends, starts), starts)
        window = {"t": middles, WINDOW[0]: starts, WINDOW[1]: inside}
        may_change = evaluate(low, window) < evaluate(high, window)
        ends_in_a_jump = evaluate(tree, {"t": inside}) != evaluate(tree, {"t": ends})
        is_open = _in_any_stratum(may_change | ends_in_a_jump, tree)
        starts, middles, ends = starts[is_open], middles[is_open], ends[is_open]
        if len(starts) > 4 * MAX_JUMPS:
            raise InputError(
                f"this seems to jump more than {MAX_JUMPS:,} times, or has no value for a while.",
                "Simplify how it depends on t, or shorten the span.",
            )
        if np.all(ends - starts <= np.maximum(1e-11, 4 * np.spacing(ends))):
            break
        starts, ends = np.append(starts, middles), np.append(middles, ends)
    return ends
