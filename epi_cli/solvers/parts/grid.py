"""The times at which steps end."""

import math
from typing import NamedTuple

import numpy as np

from epi_cli.arrays import Floats, IntVector, Vector
from epi_cli.compiler.lowering import Lowered
from epi_cli.errors import InputError
from epi_cli.model.structure import Model
from epi_cli.spec.timeline import snap
from epi_cli.spec.tree import names_in

MAX_STEPS = 5_000_000
SLIVER = 1 / 64
MAX_WINDOWS = 200_000
WINDOWS_PER_UNIT = 12


class Grid(NamedTuple):
    times: Vector
    pieces: IntVector
    """The piece of the rates that holds in the step from each time."""
    outputs: IntVector
    """The position in `times` of each output time."""


def make_grid(rates: Lowered, outputs: Floats, dt: float | None) -> Grid:
    """Steps from the first output time to the last that cross no output time and no break.

    They end on multiples of `dt`, and on whole days if `dt` is under a day. So the choice of whole
    days for output changes no step. A longer step ends on an output or a break instead, if one is very
    near, as the end of a calendar year is to a multiple of 365.25 days.
    """
    start, end = outputs[0], outputs[-1]
    marks = [outputs, rates.breaks]
    if dt is not None:
        if (end - start) / dt > MAX_STEPS:
            raise InputError(
                f"that makes more than {MAX_STEPS:,} steps.", "Lengthen it.", key=("solver", "dt")
            )
        given = np.unique(np.concatenate(marks))
        for length in (dt, 1.0) if dt < 1 else (dt,):
            multiples = snap(length * np.arange(math.ceil(start / length), end / length))
            reach = SLIVER * dt if dt > 1 else 0.0
            is_clear = given.searchsorted(multiples - reach) == given.searchsorted(
                multiples + reach
            )
            marks.append(multiples[is_clear])
    times = np.unique(np.concatenate(marks))
    times = times[(times >= start) & (times <= end)]
    return Grid(times, rates.piece_at(times), np.searchsorted(times, outputs).astype(np.int64))


def window_length(model: Model) -> float | None:
    """How far a solver may go without looking at policies, or at rates that change smoothly with time."""
    if not model.policies and "t" not in names_in(*model.rates):
        return None
    timeline = model.timeline
    return float(
        math.ceil(max(timeline.duration / MAX_WINDOWS, timeline.unit_days / WINDOWS_PER_UNIT))
    )
