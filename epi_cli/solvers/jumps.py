"""Introductions and restarts in compiled code."""

import numpy as np

from epi_cli.arrays import Floats, Integers, IntVector, Vector
from epi_cli.jit import helper
from epi_cli.solvers.system import System

# The columns of a table of jumps.
ROW, TARGET, SLOT, IS_RESTART = range(4)


def jump_times(system: System, first: float, last: float) -> list[float]:
    """Those within a span. A path that is taken up later already has those of its first time."""
    times = [each.time for each in system.model.introductions]
    return [time for time in times if first < time <= last or first == time == 0]


def jump_table(system: System, times: Floats) -> Integers:
    """A row for each jump within `times`, which has their times."""
    due = jump_times(system, times[0], times[-1])
    rows = [
        (np.searchsorted(times, each.time), each.target, slot, each.is_restart)
        for each, slot in zip(system.model.introductions, system.introduction_slots, strict=True)
        if each.time in due
    ]
    return np.array(rows, dtype=np.int64).reshape(-1, 4)


@helper
def make_jump(jump: IntVector, count: float, state: Vector) -> None:
    """Move people out of the first compartment; or set a compartment, with the first making up."""
    target = jump[TARGET]
    moved = count - state[target] if jump[IS_RESTART] else min(count, state[0])
    if target:
        state[0] -= moved
    state[target] = count if jump[IS_RESTART] else state[target] + moved
