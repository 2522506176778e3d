"""Which side of a jump in time a row of data or of results sees.

A step on day 14 holds from the end of that day. The row of day 14 counts the events before then, so an
expression that reads a count takes the value from before the step. Any other takes the new one.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace

from epi_cli.data.inputs.records import Input
from epi_cli.model.copies import Copies
from epi_cli.model.shapes import Lead
from epi_cli.spec.tree import Call, Name, Node, Number, Piecewise, apply, rewriter

INSTANT = 1e-7
_JUMPING = ("<", "<=", ">", ">=", "floor", "mod")


def _postponed(tree: Piecewise, days: float) -> Piecewise:
    return replace(tree, breaks=tuple(day + days for day in tree.breaks))


def with_jumps_later(days: float) -> Callable[[Node], Node]:
    """A rewriter after which every jump in time comes so many days later. A test of equality stays."""

    def replacement(node: Node, is_in_jump: bool) -> Node | None:
        if isinstance(node, Piecewise):
            return _postponed(node, days)
        if isinstance(node, Lead):
            return Number(0.0)
        if isinstance(node, Call) and node.function in ("==", "!="):
            return node
        if is_in_jump:
            is_time = isinstance(node, Name) and node.name == "t"
            return apply("-", node, Number(days)) if is_time else None
        return within_jump(node) if isinstance(node, Call) and node.function in _JUMPING else None

    within_jump = rewriter(lambda node: replacement(node, True))
    return rewriter(lambda node: replacement(node, False))


class RowTime:
    """Makes resolved trees ready to be evaluated at the time of a row."""

    def __init__(
        self, copies: Copies, inputs: Mapping[str, Input], trees: Mapping[str, Node]
    ) -> None:
        """`trees` has the tree of each input, once it is used."""
        model = copies.spec.model
        self.copies, self.inputs, self.trees = copies, inputs, trees
        self.counts = {*model.transitions}
        self.counts |= {name for name in model.parts if copies.of(name)[0] in model.transitions}
        self._in_period = with_jumps_later(INSTANT)
        self._at_instant = rewriter(self._input_of_period)

    def _input_of_period(self, node: Node) -> Node | None:
        """An input's row for a week holds to the very end of that week, whatever reads it."""
        if not isinstance(node, Piecewise):
            return None
        is_for_periods = any(
            node is self.trees.get(name) and given.schedule and given.schedule.has_periods
            for name, given in self.inputs.items()
        )
        return _postponed(node, INSTANT) if is_for_periods else node

    def rewriter_for(self, text: str) -> Callable[[Node], Node]:
        """The rewriter for the trees that this expression resolves to."""
        if not self.counts.isdisjoint(self.copies.names_behind([text])):
            return self._in_period
        has_series = any(given.schedule for given in self.inputs.values())
        return self._at_instant if has_series else lambda tree: tree
