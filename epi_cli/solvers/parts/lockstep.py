"""The `binomial` and `poisson` solvers for a group of particles at once.

This is the particle filter's inner loop. It draws from the same distributions as `count_steps.py`, but
finds the numbers leaving a compartment by inversion for all of a group in lockstep. Those loops have
no branches or calls, so the compiler turns them into vector instructions.
"""

from typing import NamedTuple

import numpy as np

from epi_cli.arrays import IntPointer, IntVector, Matrix, Pointer, Vector
from epi_cli.compiler.pointers import call, unpack
from epi_cli.jit import helper
from epi_cli.rng.counts import binomial, poisson
from epi_cli.rng.variates import uniform
from epi_cli.solvers.faults import MAX_COUNT, OK
from epi_cli.solvers.parts.stepping import Stepping, step_end

GROUP = 32
"""The number of particles in a group."""
_LOCKSTEP_BELOW = 100.0
"""A larger mean would hold up the whole group's inversion, so such a count is drawn by itself."""
_RECIPROCALS = 1 / np.arange(1.0, 321.0)


class _Leavers(NamedTuple):
    """The draw of how many leave one compartment. Each array has the shape (GROUP,)."""

    size: Vector
    """The compartment's size."""
    mean: Vector
    """The sum of its exits' rates, times dt."""
    drawn: Vector
    """The result."""
    remainder: Vector
    mass: Vector
    numerator: Vector
    odds: Vector


class ParticleGroup(NamedTuple):
    """Working space for one group of particles."""

    points: Matrix
    """(GROUP, 1 + compartments): the time and the state. The caller sets the state."""
    counts: Matrix
    """(GROUP, transitions): the events since the caller cleared this."""
    flows: Matrix
    """(GROUP, transitions): within a step, the rates, then the expected counts, then the counts."""
    bad_rates: Vector
    """How often each has had a negative or undefined rate, which counted as 0. The caller clears it."""
    leavers: _Leavers


def new_group(compartments: int, transitions: int) -> ParticleGroup:
    return ParticleGroup(
        points=np.zeros((GROUP, 1 + compartments)),
        counts=np.zeros((GROUP, transitions)),
        flows=np.zeros((GROUP, transitions)),
        bad_rates=np.zeros(GROUP),
        leavers=_Leavers(**{name: np.zeros(GROUP) for name in _Leavers._fields}),
    )


@helper
def _expm1(x: float) -> float:
    """exp(x) - 1 for x from 0 to 100, to 13 digits, without a call that would stop vectorisation.

    It is a Taylor series at x / 512, whose argument is then doubled nine times.
    """
    y = x * (1 / 512)
    high = 1 / 720 + y * (1 / 5040 + y * (1 / 40320 + y * (1 / 362880 + y * (1 / 3628800))))
    e = y * (1.0 + y * (1 / 2 + y * (1 / 6 + y * (1 / 24 + y * (1 / 120 + y * high)))))
    return _doubled_thrice(_doubled_thrice(_doubled_thrice(e)))


@helper
def _doubled_thrice(e: float) -> float:
    """From expm1(y) to expm1(8 y), by expm1(2 y) = expm1(y) (expm1(y) + 2)."""
    e *= e + 2.0
    e *= e + 2.0
    return e * (e + 2.0)


@helper
def _draw_leavers(leavers: _Leavers, random: IntVector, is_binomial: bool) -> None:
    """Fill `drawn` from `size` and `mean`: Poisson(mean), or binomial(size, 1 - exp(-mean / size)).

    Inversion subtracts P(0), P(1), ... from a uniform number, and counts how long the remainder stays
    positive. Here everything is divided by P(0), which is exp(-mean) for both distributions, and

        P(k + 1) / P(k) = (numerator - k * odds) / (k + 1)

    with numerator = size * odds for the binomial, and numerator = mean, odds = 0 for the Poisson.
    """
    for i in range(GROUP):
        leavers.remainder[i] = uniform(random)
    for i in range(GROUP):
        mean = leavers.mean[i] if leavers.mean[i] < _LOCKSTEP_BELOW else 0.0
        odds = _expm1(mean / max(leavers.size[i], 1.0)) if is_binomial else 0.0
        leavers.remainder[i] *= 1.0 + _expm1(mean)
        leavers.odds[i] = odds
        leavers.numerator[i] = leavers.size[i] * odds if is_binomial else mean
        leavers.mass[i] = 1.0
        leavers.drawn[i] = 0.0
    for first in range(
        0, len(_RECIPROCALS), 8
    ):  # Eight terms between tests of whether all are done.
        unfinished = 0
        for i in range(GROUP):
            remainder, mass = leavers.remainder[i], leavers.mass[i]
            numerator, odds = leavers.numerator[i], leavers.odds[i]
            count = leavers.drawn[i]
            for k in range(8):
                remainder -= mass
                count += 1.0 if remainder >= 0.0 else 0.0
                mass *= numerator * _RECIPROCALS[first + k]
                numerator -= odds
            leavers.remainder[i], leavers.mass[i] = remainder, mass
            leavers.numerator[i], leavers.drawn[i] = numerator, count
            unfinished += remainder >= 0.0
        if not unfinished:
            break
    for i in range(GROUP):
        size, mean = leavers.size[i], leavers.mean[i]
        if mean >= _LOCKSTEP_BELOW:
            if is_binomial:
                leavers.drawn[i] = binomial(random, size, -np.expm1(-mean / size))
            else:
                leavers.drawn[i] = poisson(random, mean)
        leavers.drawn[i] = min(leavers.drawn[i], size)


@helper
def _expect_counts(record: Stepping, group: ParticleGroup, dt: float) -> None:
    """Turn the rates in `flows` into expected counts. A bad rate is noted, and counts as 0."""
    points, flows, floor = group.points, group.flows, record.dynamics.floor
    for k in range(flows.shape[1]):
        source = record.dynamics.sources[k]
        are_all_valid = True
        for i in range(GROUP):
            rate = flows[i, k] if (points[i, source] != 0.0) | (source == 0) else 0.0
            is_valid = (rate >= floor) & (rate * dt < MAX_COUNT)
            are_all_valid &= is_valid
            flows[i, k] = max(rate, 0.0) * dt if is_valid else -1.0
        if not are_all_valid:  # Apart from the loop above, which is slower if it writes two arrays.
            for i in range(GROUP):
                group.bad_rates[i] += flows[i, k] < 0.0
                flows[i, k] = max(flows[i, k], 0.0)


@helper
def _draw_exits(record: Stepping, group: ParticleGroup, column: int, is_binomial: bool) -> None:
    """Turn the expected counts of one compartment's exits into counts.

    The leavers are split multinomially, by one binomial draw for each exit but the last.
    """
    random, flows, leavers = record.stream.state, group.flows, group.leavers
    exits = record.exits[record.exit_starts[column] : record.exit_starts[column + 1]]
    if len(exits) == 0:
        return
    for i in range(GROUP):
        leavers.size[i] = group.points[i, column]
        leavers.mean[i] = 0.0
    for k in exits:
        for i in range(GROUP):
            leavers.mean[i] += flows[i, k]
    _draw_leavers(leavers, random, is_binomial)
    for k in exits[:-1]:
        for i in range(GROUP):
            share = min(flows[i, k] / max(leavers.mean[i], 1e-300), 1.0)
            leavers.mean[i] -= flows[i, k]
            flows[i, k] = binomial(random, leavers.drawn[i], share)
            leavers.drawn[i] -= flows[i, k]
    last_exit = exits[-1]
    for i in range(GROUP):
        flows[i, last_exit] = leavers.drawn[i]


@helper
def _step(record: Stepping, group: ParticleGroup, dt: float, is_binomial: bool) -> None:
    """Take one step of length `dt`, from the rates in `flows`. Inflows are Poisson."""
    points, flows, counts = group.points, group.flows, group.counts
    _expect_counts(record, group, dt)
    for column in range(1, points.shape[1]):
        _draw_exits(record, group, column, is_binomial)
    for k in range(flows.shape[1]):
        source, target = record.dynamics.sources[k], record.dynamics.targets[k]
        if source == 0:
            for i in range(GROUP):
                flows[i, k] = poisson(record.stream.state, flows[i, k])
        # Column 0 stands for outside the model. It holds the time, which the next step sets afresh.
        for i in range(GROUP):
            count = flows[i, k]
            counts[i, k] += count
            points[i, source] -= count
            points[i, target] += count


@helper
def _advance(
    context: IntPointer, values: Pointer, output: int, group_context: IntPointer, is_binomial: bool
) -> float:
    """Move a group from output time number `output` to the next. Return a status."""
    record, group = unpack(context, Stepping), unpack(group_context, ParticleGroup)
    grid, dynamics = record.grid, record.dynamics
    evaluate, _, machine = dynamics.evaluator
    for span in range(grid.outputs[output], grid.outputs[output + 1]):
        time, slots = grid.times[span], dynamics.slots[grid.pieces[span]]
        while time < grid.times[span + 1]:
            for i in range(GROUP):
                group.points[i, 0] = time
            call(evaluate, GROUP, group.points, group.flows, values, slots, machine)
            end = step_end(time, record.dt, grid.times[span + 1])
            _step(record, group, end - time, is_binomial)
            time = end
    return OK


def advance_binomial(context: IntPointer, values: Pointer, output: int, group: IntPointer) -> float:
    return _advance(context, values, output, group, True)


def advance_poisson(context: IntPointer, values: Pointer, output: int, group: IntPointer) -> float:
    return _advance(context, values, output, group, False)
