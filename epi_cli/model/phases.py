"""Named periods, each with its own values, formulas and clock."""

from collections.abc import Mapping
from itertools import pairwise

from epi_cli.errors import InputError
from epi_cli.spec.config import at_key
from epi_cli.spec.schema.root import Spec
from epi_cli.spec.timeline import Timeline
from epi_cli.spec.tree import Node, Number, Piecewise, apply


def phase_starts(spec: Spec, timeline: Timeline) -> dict[str, float]:
    """The day on which each phase begins. It lasts until the next one does."""
    starts = {}
    for name, phase in spec.phases.items():
        with at_key("phases", name, "start"):
            starts[name] = 0.0 if phase.start is None else timeline.day(phase.start)
    days = list(starts.values())
    if days and (days[0] != 0 or any(b <= a for a, b in pairwise(days))):
        raise InputError(
            "the phases must cover the span in order.",
            "Let the first begin at `time.start`, and give each of the others a later `start`.",
            key=("phases",),
        )
    return starts


def by_phase(
    starts: Mapping[str, float], formulas: Mapping[str, Node], otherwise: Node | None
) -> Node:
    """Each phase's formula within that phase."""
    tree, breaks = otherwise, tuple(starts.values())[1:]
    for name, formula in formulas.items():
        is_now = Piecewise(breaks, tuple(Number(float(name == other)) for other in starts))
        tree = formula if tree is None else apply("ifelse", is_now, formula, tree)
    assert tree is not None
    return tree
