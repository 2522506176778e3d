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
MAX_WINDOWS = 200_000


class Grid(NamedTuple):
    times: Vector
    pieces: IntVector
    """The piece of the rates that holds in the step from each time."""
    outputs: IntVector
    """The position in `times` of each output time."""


def make_grid(rates: Lowered, outputs: Floats, dt: float | None) -> Grid:
    """Steps from the first output time to the last that cross no output time and no break.

    They end on multiples of `dt`, and on whole days if `dt` is under a day. So the choice of whole
    days for output changes no step.
    """
    start, end = outputs[0], outputs[-1]
    marks = [outputs, rates.breaks]
    if dt is not None:
        if (end - start) / dt > MAX_STEPS:
            raise InputError(
                f"that makes more than {MAX_STEPS:,} steps.", "Lengthen it.", key=("solver", "dt")
            )
        lengths = (dt, 1.0) if dt < 1 else (dt,)
        for length in lengths:
            marks.append(snap(length * np.arange(math.ceil(start / length), end / length)))
    times = np.unique(np.concatenate(marks))
    times = times[(times >= start) & (times <= end)]
    return Grid(times, rates.piece_at(times), np.searchsorted(times, outputs).astype(np.int64))


def window_length(model: Model) -> float | None:
    """How far a solver may go without looking at policies, or at rates that change smoothly with time."""
    if not model.policies and "t" not in names_in(*model.rates):
        return None
    return float(math.ceil(model.timeline.duration / MAX_WINDOWS))
