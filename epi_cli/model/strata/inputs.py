"""Inputs as trees."""

from epi_cli.arrays import Floats
from epi_cli.data.inputs.records import Input
from epi_cli.model.shapes import SHAPES
from epi_cli.spec.broadcasting import folded
from epi_cli.spec.evaluate import evaluate
from epi_cli.spec.timeline import Timeline
from epi_cli.spec.tree import Node, Number, Numbers, names_in


def input_tree(given: Input, timeline: Timeline, end: float) -> Node:
    """An input's numbers; for a series, as a shape through those of its rows that matter up to `end`."""

    def row(values: Floats) -> Node:
        return Numbers(given.dims, values) if given.dims else Number(float(values[0]))

    if given.schedule is None:
        return row(given.values[0])
    count = int(given.schedule.knots.searchsorted(end, "right")) + 1
    knots = tuple(given.schedule.knots[:count].tolist())
    rows = list(map(row, given.values[:count]))
    return SHAPES[given.schedule.shape].at_fixed_knots(knots, rows, timeline)


def at_start(tree: Node) -> Node:
    """A tree that depends on the time alone, as plain numbers for time 0. Any other is left as it is."""
    if {*names_in(tree)} - {"t"}:
        return tree
    values = evaluate(tree, {"t": 0.0})
    return folded(Numbers(tree.dims, values) if tree.dims else Number(float(values)))
