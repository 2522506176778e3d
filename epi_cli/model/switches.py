"""Comparisons of `t` with a number, such as `t > 50`, as breaks that no solver step crosses."""

from epi_cli.spec.evaluate import evaluate
from epi_cli.spec.timeline import snap
from epi_cli.spec.tree import Call, Name, Node, Number, Piecewise, apply, is_number


def as_switch(node: Node) -> Node | None:
    """The piecewise constant that equals `node`, if it compares two straight lines in `t`."""
    if not isinstance(node, Call) or node.function not in ("<", "<=", ">", ">="):
        return None
    gap = apply("-", *node.arguments)
    if not _is_affine(gap):
        return None
    level = float(evaluate(gap, {"t": 0.0}))
    slope = float(evaluate(gap, {"t": 1e6}) - level) / 1e6
    if slope == 0:
        return None
    time = float(snap(-level / slope))
    sides = (Number(float(evaluate(node, {"t": time + offset}))) for offset in (-1, 1))
    return Piecewise((time,), tuple(sides))


def _is_affine(node: Node) -> bool:
    if is_number(node) or (isinstance(node, Name) and node.name == "t"):
        return True
    if not isinstance(node, Call) or not all(map(_is_affine, node.arguments)):
        return False
    if node.function == "*":
        return any(map(is_number, node.arguments))
    if node.function == "/":
        return is_number(node.arguments[1])
    return node.function in ("+", "-", "neg")
