"""Jumps of the state, which are introductions and restarts, in compiled code."""

import numpy as np

from epi_cli.arrays import Floats, Integers, IntVector, Vector
from epi_cli.jit import helper
from epi_cli.rng.counts import binomial
from epi_cli.solvers.system import System

# The columns of a table of jumps: the row of the path, the compartment, the slot of the count in the
# vector of values, whether it is a restart, the compartment that is left, and whether the count is a
# share of that.
ROW, TARGET, SLOT, IS_RESTART, SOURCE, IS_SHARE = range(6)


def jump_times(system: System, first: float, last: float) -> list[float]:
    """The times of the jumps within a span. A path taken up after day 0 has had those of its start."""
    times = [each.time for each in system.model.introductions]
    return [time for time in times if first < time <= last or first == time == 0]


def jump_table(system: System, times: Floats) -> Integers:
    """A row for each jump within `times`, which has their times."""
    due = set(jump_times(system, times[0], times[-1]))
    rows = [
        (
            np.searchsorted(times, each.time),
            each.target,
            slot,
            each.is_restart,
            each.source,
            each.is_share,
        )
        for each, slot in zip(system.model.introductions, system.introduction_slots, strict=True)
        if each.time in due
    ]
    return np.array(rows, dtype=np.int64).reshape(-1, 6)


@helper
def people_moved(
    jump: IntVector, value: float, state: Vector, random: IntVector, is_whole: bool
) -> float:
    """The `count` for `make_jump`, from the value in the jump's slot. Whole people move by chance."""
    value = max(value, 0.0)
    if not jump[IS_SHARE]:
        return float(np.rint(value)) if is_whole else value
    there, share = state[jump[SOURCE]], min(value, 1.0)
    return binomial(random, there, share) if is_whole else float(there * share)


@helper
def make_jump(jump: IntVector, count: float, state: Vector) -> None:
    """Apply one row of a table of jumps to `state` (compartments,).

    An introduction moves `count` people, or all there are, from its source to its target. A restart
    sets its target to `count`, and the source makes up the change.
    """
    source, target = jump[SOURCE], jump[TARGET]
    moved = count - state[target] if jump[IS_RESTART] else min(count, state[source])
    if target != source:
        state[source] -= moved
    state[target] = count if jump[IS_RESTART] else state[target] + moved


@helper
def pull_back_jump(jump: IntVector, state_bar: Vector) -> float:
    """The adjoint of `make_jump`, for an introduction that its source can supply in full.

    It turns `state_bar` from the derivatives by the state after the jump into those by the state
    before it, and returns the derivative by `count`.
    """
    source, target = jump[SOURCE], jump[TARGET]
    first_bar = state_bar[source] if target != source else 0.0
    count_bar = state_bar[target] - first_bar
    if jump[IS_RESTART]:
        state_bar[target] = (
            first_bar  # Whoever was in the target now counts in the first compartment.
        )
    return float(count_bar)
