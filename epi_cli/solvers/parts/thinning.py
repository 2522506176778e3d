"""Bounding rates that change with time, for the solvers that go from event to event.

Events are proposed at an upper bound that holds over a window of time, and each is kept with the
ratio of the true rate to that bound (thinning; Lewis and Shedler 1979). That is exact.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from epi_cli.arrays import Floats, IntMatrix, IntVector, Matrix, Vector
from epi_cli.compiler.evaluators import Evaluator, new_evaluator
from epi_cli.compiler.lowering import Lowered, lower
from epi_cli.compiler.pointers import call
from epi_cli.jit import helper
from epi_cli.model.intervals import WINDOW, bounds
from epi_cli.solvers.parts.grid import make_grid, window_length
from epi_cli.solvers.system import System
from epi_cli.spec.tree import Node

DEFAULT_MAX_EVENTS = 250_000_000


class Spans(NamedTuple):
    """Stretches of time that cross no output time, no break and no window's end."""

    times: Vector
    pieces: IntVector
    outputs: IntVector
    windows: Matrix
    """The window around each span. Windows do not depend on the output times."""


def make_spans(system: System, times: Floats) -> Spans:
    length = window_length(system.model)
    grid = make_grid(system.rates, times, length)
    marks = make_grid(system.rates, times[[0, -1]], length).times
    after = np.minimum(np.searchsorted(marks, grid.times, "right"), len(marks) - 1)
    return Spans(
        times=grid.times,
        pieces=grid.pieces,
        outputs=grid.outputs,
        windows=np.column_stack([marks[after - 1], marks[after]]),
    )


def lower_with_window(system: System, trees: Sequence[Node]) -> Lowered:
    """Lower trees of the time, the states and the window's ends, on the rates' pieces."""
    lowered = lower(trees, ("t", *system.model.states, *WINDOW), system.layout)
    return lowered.on_pieces_of(system.rates)


class Envelope(NamedTuple):
    """Formulas with their bounds over a window."""

    evaluator: Evaluator
    slots: IntMatrix
    row: Vector
    """The time, the compartments, and the window's two ends."""
    out: Matrix
    """(3, formulas): the rows NOW, LOW and HIGH."""


NOW, LOW, HIGH = range(3)


def lower_envelope(system: System, trees: Sequence[Node]) -> Lowered:
    lows, highs = zip(*bounds(list(trees)), strict=True)
    return lower_with_window(system, [*trees, *lows, *highs])


def lower_rate_envelope(system: System) -> Lowered:
    return lower_envelope(system, system.model.rates)


def new_envelope(lowered: Lowered) -> Envelope:
    out = np.zeros((3, len(lowered.trees) // 3))
    return Envelope(
        evaluator=new_evaluator(lowered), slots=lowered.slots, row=np.zeros(lowered.width), out=out
    )


@helper
def update_envelope(
    envelope: Envelope, point: Vector, start: float, end: float, values: Floats, piece: int
) -> None:
    """Fill `envelope.out` at this point, with bounds for the times from `start` to `end`."""
    for column in range(len(point)):
        envelope.row[column] = point[column]
    envelope.row[len(point)], envelope.row[len(point) + 1] = start, end
    evaluate, _, context = envelope.evaluator
    call(evaluate, 1, envelope.row, envelope.out, values, envelope.slots[piece], context)
