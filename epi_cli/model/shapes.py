"""Shapes: parameters that change in time through their values at knots.

A shape becomes an ordinary expression over piecewise constants, so nothing downstream knows it.
"""

import math
from collections.abc import Callable
from itertools import pairwise

import numpy as np

from epi_cli.errors import InputError
from epi_cli.spec.schema import ShapeSpec
from epi_cli.spec.timeline import Timeline, snap
from epi_cli.spec.tree import Name, Node, Number, Piecewise, apply

MAX_KNOTS = 2000

Knots = tuple[float, ...]


def steps(knots: Knots, values: list[Node]) -> Node:
    """Each value holds from its knot to the next; the first also holds before."""
    return Piecewise(knots[1:], tuple(values))


def linear(knots: Knots, values: list[Node]) -> Node:
    """Straight lines between knots, and flat outside them.

    Written as a weighted mean of two knots, which rounding cannot push below the smaller one.
    """
    left = Piecewise(knots, (values[0], *values))
    right = Piecewise(knots, (values[0], *values[1:], values[-1]))
    origin = Piecewise(knots, tuple(map(Number, (0.0, *knots))))
    slopes = (0.0, *(1 / (after - before) for before, after in pairwise(knots)), 0.0)
    elapsed = apply("-", Name("t"), origin)
    slope = Piecewise(knots, tuple(map(Number, slopes)))
    weight = apply("min", apply("*", elapsed, slope), Number(1.0))
    return apply("+", apply("*", left, apply("-", Number(1.0), weight)), apply("*", right, weight))


SHAPES: dict[str, Callable[[Knots, list[Node]], Node]] = {"linear": linear, "steps": steps}


def knots_of(spec: ShapeSpec, timeline: Timeline) -> Knots:
    """The knots, in days since the start."""
    count = len(spec.at or ()) or math.ceil(min(timeline.duration / (spec.every or 1), 1e12) - 1e-9)
    if count > MAX_KNOTS:
        raise InputError(f"that makes more than {MAX_KNOTS} knots.", "Space them further apart.")
    if spec.every is not None:
        return tuple(snap(spec.every * np.arange(max(count, 1))).tolist())
    knots = tuple(timeline.day(moment) for moment in spec.at or ())
    if any(after <= before for before, after in pairwise(knots)):
        raise InputError("the knots in `at` do not rise.", "List each once, earliest first.")
    return knots
