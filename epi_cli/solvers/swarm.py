"""The `binomial` and `poisson` solvers for many particles at once.

The numbers leaving a compartment are found by exact inversion for a group of particles in lockstep,
in loops without branches or calls, which the compiler turns into vector instructions.
"""

from typing import NamedTuple

import numpy as np

from epi_cli.arrays import IntPointer, IntVector, Matrix, Pointer, Vector
from epi_cli.compiler.counts import binomial, poisson
from epi_cli.compiler.pointers import call, unpack
from epi_cli.compiler.random import uniform
from epi_cli.jit import helper
from epi_cli.solvers.faults import MAX_COUNT, OK
from epi_cli.solvers.stepping import Stepping, step_end

GROUP = 32
_LOCKSTEP_BELOW = 100.0
_RECIPROCALS = 1 / np.arange(1.0, 321.0)
# Where each of a group's vectors begins in `work`.
_SIZE, _MEAN, _LEFT, _MASS, _ODDS, _TOP, _COUNT = range(0, 7 * GROUP, GROUP)


class Swarm(NamedTuple):
    """Working space for one group of particles."""

    points: Matrix
    """For each, the time and the compartments. The caller sets the latter."""
    counts: Matrix
    rates: Matrix
    work: Vector
    bad_rates: Vector
    """How often each has had a negative or undefined rate, which counted as 0. The caller clears it."""


def new_swarm(compartments: int, transitions: int) -> Swarm:
    shape = GROUP, transitions
    return Swarm(
        points=np.zeros((GROUP, 1 + compartments)),
        counts=np.zeros(shape),
        rates=np.zeros(shape),
        work=np.zeros(7 * GROUP),
        bad_rates=np.zeros(GROUP),
    )


@helper
def _expm1(x: float) -> float:
    """For x from 0 to 100, to 13 digits: a series at x / 512, doubled nine times."""
    y = x * (1 / 512)
    high = 1 / 720 + y * (1 / 5040 + y * (1 / 40320 + y * (1 / 362880 + y * (1 / 3628800))))
    e = y * (1.0 + y * (1 / 2 + y * (1 / 6 + y * (1 / 24 + y * (1 / 120 + y * high)))))
    return _doubled(_doubled(_doubled(e)))


@helper
def _doubled(e: float) -> float:
    """From expm1(y) to expm1(8 y)."""
    e *= e + 2.0
    e *= e + 2.0
    return e * (e + 2.0)


@helper
def _draw_leavers(work: Pointer, random: IntVector, is_binomial: bool) -> None:
    """From each compartment's size and its rate times dt. Either way, P(0) = exp(-mean)."""
    for i in range(GROUP):
        work[_LEFT + i] = uniform(random)
    for i in range(GROUP):
        mean = work[_MEAN + i] if work[_MEAN + i] < _LOCKSTEP_BELOW else 0.0
        odds = _expm1(mean / max(work[_SIZE + i], 1.0)) if is_binomial else 0.0
        work[_LEFT + i] *= 1.0 + _expm1(mean)
        work[_ODDS + i], work[_TOP + i] = odds, work[_SIZE + i] * odds if is_binomial else mean
        work[_MASS + i], work[_COUNT + i] = 1.0, 0.0
    for first in range(0, len(_RECIPROCALS), 8):
        going = 0
        for i in range(GROUP):
            left, mass, top, count = (
                work[_LEFT + i],
                work[_MASS + i],
                work[_TOP + i],
                work[_COUNT + i],
            )
            odds = work[_ODDS + i]
            for k in range(8):
                left -= mass
                count += 1.0 if left >= 0.0 else 0.0
                mass *= top * _RECIPROCALS[first + k]
                top -= odds
            work[_LEFT + i], work[_MASS + i], work[_TOP + i], work[_COUNT + i] = (
                left,
                mass,
                top,
                count,
            )
            going += left >= 0.0
        if not going:
            break
    for i in range(GROUP):
        size, mean = work[_SIZE + i], work[_MEAN + i]
        if mean >= _LOCKSTEP_BELOW:
            chance = -np.expm1(-mean / size)
            work[_COUNT + i] = (
                binomial(random, size, chance) if is_binomial else poisson(random, mean)
            )
        work[_COUNT + i] = min(work[_COUNT + i], size)


@helper
def _step(record: Stepping, swarm: Swarm, work: Pointer, dt: float, is_binomial: bool) -> None:
    """Turn `rates` into the step's counts, and apply them."""
    sources, targets, random = record.dynamics.sources, record.dynamics.targets, record.stream.state
    points, rates, bad_rates = swarm.points, swarm.rates, swarm.bad_rates
    floor = record.dynamics.floor
    for k in range(len(sources)):
        source, are_all_valid = sources[k], True
        for i in range(GROUP):
            rate = rates[i, k] if (points[i, source] != 0.0) | (source == 0) else 0.0
            is_valid = (rate >= floor) & (rate * dt < MAX_COUNT)
            are_all_valid &= is_valid
            rates[i, k] = max(rate, 0.0) * dt if is_valid else -1.0
        if not are_all_valid:  # Apart from the loop above, which is slower if it writes two arrays.
            for i in range(GROUP):
                bad_rates[i] += rates[i, k] < 0.0
                rates[i, k] = max(rates[i, k], 0.0)
    for column in range(1, points.shape[1]):
        exits = 0
        for i in range(GROUP):
            work[_SIZE + i], work[_MEAN + i] = points[i, column], 0.0
        for k in range(len(sources)):
            exits += sources[k] == column
            for i in range(GROUP if sources[k] == column else 0):
                work[_MEAN + i] += rates[i, k]
        if exits:
            _draw_leavers(work, random, is_binomial)
        for k in range(len(sources)):
            exits -= sources[k] == column
            for i in range(GROUP if sources[k] == column and exits else 0):
                share = min(rates[i, k] / max(work[_MEAN + i], 1e-300), 1.0)
                work[_MEAN + i] -= rates[i, k]
                rates[i, k] = binomial(random, work[_COUNT + i], share)
                work[_COUNT + i] -= rates[i, k]
            for i in range(GROUP if sources[k] == column and not exits else 0):
                rates[i, k] = work[_COUNT + i]
    for k in range(len(sources)):
        source, target, counts = sources[k], targets[k], swarm.counts
        for i in range(0 if source else GROUP):
            rates[i, k] = poisson(random, rates[i, k])
        for i in range(GROUP):
            count = rates[i, k]
            counts[i, k] += count
            points[i, source] -= count
            points[i, target] += count


@helper
def _advance(
    context: IntPointer,
    values: Pointer,
    output: int,
    space: IntPointer,
    work: Pointer,
    is_binomial: bool,
) -> float:
    record, swarm = unpack(context, Stepping), unpack(space, Swarm)
    grid, dynamics = record.grid, record.dynamics
    for span in range(grid.outputs[output], grid.outputs[output + 1]):
        time = grid.times[span]
        while time < grid.times[span + 1]:
            for i in range(GROUP):
                swarm.points[i, 0] = time
            call(
                dynamics.evaluate,
                GROUP,
                swarm.points,
                swarm.rates,
                values,
                dynamics.slots[grid.pieces[span]],
            )
            end = step_end(time, record.dt, grid.times[span + 1])
            _step(record, swarm, work, end - time, is_binomial)
            time = end
    return OK


def advance_binomial(
    context: IntPointer, values: Pointer, output: int, space: IntPointer, work: Pointer
) -> float:
    return _advance(context, values, output, space, work, True)


def advance_poisson(
    context: IntPointer, values: Pointer, output: int, space: IntPointer, work: Pointer
) -> float:
    return _advance(context, values, output, space, work, False)
