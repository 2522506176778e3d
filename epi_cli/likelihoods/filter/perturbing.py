"""The random walk of each particle's own estimated parameters, for iterated filtering."""

import math

import numpy as np

from epi_cli.arrays import IntPointer, Pointer
from epi_cli.compiler.constants import Constants, fill_constants
from epi_cli.compiler.groups import GROUP
from epi_cli.compiler.lane_math import bounded_exp, larger, lesser
from epi_cli.compiler.lanes import WIDTH, Lanes, load, only_first, store, total
from epi_cli.compiler.pointers import unpack
from epi_cli.jit import helper
from epi_cli.likelihoods.filter.records import Filter, Swarm
from epi_cli.solvers.groups.draws import Draws, fill_normals


def perturb(
    context: IntPointer, values: Pointer, stop: int, first: int, members: int, count: int
) -> float:
    """Give a group its parents' positions, with a step if this stop follows a row; and their values.

    At the start, the positions are those that the caller has put at the odd stops.
    """
    setup, particles, swarm, worker = unpack(context, Filter)
    varying, draws = worker.group.varying, unpack(worker.group.draws, Draws)
    before, after = swarm.positions[(stop - 1) & 1], swarm.positions[stop & 1]
    parents = particles.parents[max(min(stop - 1, len(particles.parents) - 1), 0)]
    follows_row = stop > 0 and setup.stops.rows[stop - 1] >= 0
    for parameter in range(len(after)):
        for member in range(count):
            particle = first + min(member, members - 1)
            after[parameter, first + member] = before[
                parameter, np.uint64(parents[particle] if stop else particle)
            ]
        sd = swarm.sds[1, parameter] if follows_row else 0.0 if stop else swarm.sds[0, parameter]
        if sd:
            fill_normals(draws, count)
        for at in range(0, count, WIDTH):
            position = load(after[parameter], first + at)
            if follows_row:
                swarm.sums[first // GROUP, parameter] += total(only_first(position, members - at))
            if sd:
                position += sd * load(draws.normals, at)
                store(after[parameter], first + at, position)
            store(varying.table, parameter * GROUP + at, _constrain(swarm, parameter, position))
    constants = unpack(worker.constants, Constants)
    if len(constants.slots):
        for member in range(count):
            for parameter in range(len(after)):
                values[parameter] = varying.table[parameter, member]
            fill_constants(constants, values)
            for row in range(len(after), len(varying.slots)):
                varying.table[row, member] = values[varying.slots[row]]
    return 0.0


@helper
def _constrain(swarm: Swarm, parameter: int, position: Lanes) -> Lanes:
    low, high = swarm.low[parameter], swarm.high[parameter]
    if low == -math.inf and high == math.inf:
        return swarm.shift[parameter] + swarm.scale[parameter] * position
    growth = bounded_exp(lesser(larger(position, -300.0), 300.0))
    if high == math.inf:
        return low + growth
    if low == -math.inf:
        return high - 1.0 / growth
    return low + (high - low) * growth / (1.0 + growth)
