"""One transition of the No-U-Turn sampler.

Hoffman and Gelman (2014), with multinomial sampling along the trajectory and the criterion on
summed momenta of Betancourt (2017). As in Stan, the criterion is also applied across the seam of
two subtrees. The tree is built without recursion: finished subtrees wait on a stack, and merge as
the digits of a binary counter carry.
"""

import math
from typing import NamedTuple

import numpy as np

from epi_cli.arrays import Cube, Matrix, Vector
from epi_cli.jit import helper
from epi_cli.samplers.hamiltonian import (
    MOMENTUM,
    copy_vector,
    dot,
    leapfrog,
)
from epi_cli.samplers.sampler import Bound

DIVERGENCE = 1000.0
"""The rise in energy at which a trajectory counts as divergent."""

STATISTICS = ("lp", "acceptance_rate", "diverging", "energy", "n_steps", "tree_depth", "step_size")

# The rows of a subtree on the stack: the momenta at its two ends, and the sum of all its momenta.
FIRST, LAST, SUM = range(3)


class Workspace(NamedTuple):
    factor: Matrix
    transposed: Matrix
    ends: Cube
    """The points at the backward and forward ends of the trajectory."""
    stack: Cube
    """Subtrees. The first is the trajectory so far."""
    current: Matrix
    """The point where the chain is, with its force."""
    candidate: Matrix


def make_workspace(factor: Matrix, max_depth: int) -> Workspace:
    size = len(factor)
    stack = np.zeros((max_depth + 2, 3, size))
    return Workspace(
        factor, factor.T.copy(), np.zeros((2, 4, size)), stack, *np.zeros((2, 4, size))
    )


@helper
def _copy_point(source: Matrix, target: Matrix) -> None:
    for row in range(len(target)):
        copy_vector(source[row], target[row])


@helper
def _log_add(a: float, b: float) -> float:
    return max(a, b) + math.log1p(math.exp(-abs(a - b)))


@helper
def _merge_turns(old: Matrix, new: Matrix) -> bool:
    """Merge a subtree into the one before it. Return whether the result makes a U-turn."""
    old_first, old_last, new_first, new_last = old[FIRST], old[LAST], new[FIRST], new[LAST]
    a = b = c = d = e = f = 0.0
    for i in range(len(old_first)):
        whole = old[SUM, i] + new[SUM, i]
        old_and_next, last_and_new = old[SUM, i] + new_first[i], old_last[i] + new[SUM, i]
        a += old_first[i] * whole
        b += new_last[i] * whole
        c += old_first[i] * old_and_next
        d += new_first[i] * old_and_next
        e += old_last[i] * last_and_new
        f += new_last[i] * last_and_new
        old[SUM, i], old_last[i] = whole, new_last[i]
    return min(a, b, c, d, e, f) <= 0.0


@helper
def transition(
    density: Bound,
    work: Workspace,
    value: float,
    step_size: float,
    rng: np.random.Generator,
    statistics: Vector,
) -> float:
    """Move `current`, whose log density is `value`, to the next draw. Return the log density there.

    `statistics` describes the move, in the order of `STATISTICS`.
    """
    ends, stack, current = work.ends, work.stack, work.current
    for index in range(current.shape[1]):
        current[MOMENTUM, index] = stack[0, SUM, index] = rng.standard_normal()
    _copy_point(current, ends[0])
    _copy_point(current, ends[1])
    start_energy = energy = 0.5 * dot(stack[0, SUM], stack[0, SUM]) - value
    log_weight = acceptance = 0.0
    steps = depth = 0
    is_divergent = is_done = False

    while not is_done and depth < len(stack) - 2:
        side = int(rng.random() < 0.5)
        end, step = ends[side], step_size if side else -step_size
        copy_vector(ends[1 - side, MOMENTUM], stack[0, FIRST])
        copy_vector(end[MOMENTUM], stack[0, LAST])
        new_weight, new_value, new_energy, top = -math.inf, 0.0, 0.0, 0
        for leaf in range(1 << depth):
            leaf_value = leapfrog(density, work.factor, work.transposed, end, step)
            leaf_energy = 0.5 * dot(end[MOMENTUM], end[MOMENTUM]) - leaf_value
            steps += 1
            if not leaf_energy - start_energy < DIVERGENCE:
                is_divergent = is_done = True
                break
            acceptance += math.exp(min(0.0, start_energy - leaf_energy))
            new_weight = _log_add(new_weight, start_energy - leaf_energy)
            if rng.random() < math.exp(start_energy - leaf_energy - new_weight):
                _copy_point(end, work.candidate)
                new_value, new_energy = leaf_value, leaf_energy
            top += 1
            for row in range(3):
                copy_vector(end[MOMENTUM], stack[top, row])
            carries = leaf
            while carries & 1 and not is_done:
                top, carries = top - 1, carries >> 1
                is_done = _merge_turns(stack[top], stack[top + 1])
            if is_done:
                break
        if not is_done:
            depth += 1
            if rng.random() < math.exp(new_weight - log_weight):
                _copy_point(work.candidate, current)
                value, energy = new_value, new_energy
            log_weight = _log_add(log_weight, new_weight)
            is_done = _merge_turns(stack[0], stack[1])

    statistics[0], statistics[1], statistics[2] = value, acceptance / steps, is_divergent
    statistics[3], statistics[4], statistics[5], statistics[6] = energy, steps, depth, step_size
    return value
