"""The compiled part of parallel tempering: a move on each rung, and then swaps between neighbours.

Rung i has the density q^(1 - b[i]) p^b[i], for the reference q and the posterior p, where b rises from
0 to 1. Rung 0 is drawn afresh from q. Every other makes a NUTS transition with the metric of a known
mode. That mode is drawn by its share r(x) at the position x, and the move to x' is kept with the chance
r(x') / r(x), which leaves the rung's density as it is.

With u = log p - log q at each rung's position, rungs i and i + 1 swap with the chance

    exp((b[i + 1] - b[i]) (u[i] - u[i + 1]))

Even and odd pairs take turns, so a position keeps going up or down the ladder (Syed et al. 2022).
"""

import math
from typing import NamedTuple

import numpy as np

from epi_cli.arrays import Cube, IntPointer, IntVector, Matrix, Pointer, Vector
from epi_cli.compiler.native import kernel
from epi_cli.compiler.pointers import call, unpack
from epi_cli.density.density import GRADIENT, VALUE, BoundDensity
from epi_cli.density.vectors import copy_vector
from epi_cli.jit import helper
from epi_cli.samplers.hamiltonian import LONGEST_STEP, POSITION, update_force
from epi_cli.samplers.nuts_kernel import (
    ACCEPTANCE_RATE,
    IS_DIVERGENT,
    LOG_DENSITY,
    STATISTICS,
    Workspace,
    transition,
)
from epi_cli.samplers.tempering.mixture import (
    DEGREES,
    Mixture,
    add_gradient,
    draw,
    log_density,
    normalise,
    pick,
    set_offsets,
)

MODE = len(STATISTICS)
"""Where a draw's statistics have the number of its mode."""
BATCHES, SCANS_IN_A_BATCH = 8, 25
"""The bridges are summed by turns into so many batches, whose spread gives their error."""
UP, DOWN = range(2)
REFUSED, TRIED = range(2)


class Blend(NamedTuple):
    """The context of one rung's density."""

    posterior: BoundDensity
    reference: Mixture
    power: Vector
    """(1,): b."""
    pull: Vector
    """(dimension,): working space."""


class Ladder(NamedTuple):
    powers: Vector
    """(rungs,): b."""
    positions: Matrix
    """(rungs, dimension)."""
    log_ratios: Vector
    """(rungs,): u."""
    reference_weights: Vector
    modes: Mixture
    precisions: Matrix
    """(modes, dimension): the reference's precision along each axis of a mode, whose own is 1."""
    log_steps: Matrix
    """(rungs, modes)."""
    tunings: Matrix
    """(rungs, modes): how often each step has been tuned."""
    swaps: Matrix
    """(2, rungs - 1): the sum of the chances of refusal for each pair, and the number of those."""
    bridges: Cube
    """(batches, 2, rungs - 1): for each pair, the log of the sum of exp(u d / 2) on its lower rung, and
    of exp(-u d / 2) on its upper one, where d is the difference of their b."""
    scans: IntVector
    """(1,): how many have been made."""


def blended_density(context: IntPointer, position: Pointer, gradient: Pointer, flags: int) -> float:
    """b log p + (1 - b) log q."""
    posterior, reference, power, pull = unpack(context, Blend)
    value = call(posterior.address, posterior.context, position, gradient, flags)
    if power[0] == 1.0 or value == -math.inf:
        return value
    value = power[0] * value + (1.0 - power[0]) * log_density(reference, position)
    if flags & GRADIENT:
        for index in range(len(pull)):
            pull[index] = power[0] * gradient[index]
        add_gradient(reference, 1.0 - power[0], pull)
        for index in range(len(pull)):
            gradient[index] = pull[index]
    return float(value)


@kernel
def run_scans(
    density: BoundDensity,
    blend: Blend,
    ladder: Ladder,
    work: Workspace,
    target: float,
    thin: int,
    rng: np.random.Generator,
    unused: Vector,
    positions: Matrix,
    statistics: Matrix,
) -> None:
    """Make `thin` scans for each draw. `density` is `blended_density`, with `blend` as its context.

    It fills `positions` (draws, dimension) from the last rung, and `statistics` (draws, 8) from its
    moves. If the acceptance rate `target` is above 0, it tunes the steps.
    """
    top, posterior = len(ladder.powers) - 1, blend.posterior
    for index in range(len(positions)):
        diverged = 0.0
        for _ in range(thin):
            fresh = ladder.positions[0]
            draw(blend.reference, ladder.reference_weights, rng, fresh)
            value = call(posterior.address, posterior.context, fresh, fresh, VALUE)
            ladder.log_ratios[0] = value - log_density(blend.reference, fresh)
            for rung in range(1, top + 1):
                moved = statistics[index] if rung == top else unused
                _move(density, blend, ladder, work, rung, target, rng, moved)
            diverged = max(diverged, statistics[index, IS_DIVERGENT])
            _add_to_bridges(ladder)
            _swap(ladder, rng)
        copy_vector(ladder.positions[top], positions[index])
        reference = log_density(blend.reference, positions[index])
        statistics[index, LOG_DENSITY] = ladder.log_ratios[top] + reference
        statistics[index, IS_DIVERGENT] = diverged
        _set_shares(ladder, 1.0, positions[index])
        statistics[index, MODE] = np.argmax(ladder.modes.terms)


@helper
def _set_shares(ladder: Ladder, power: float, position: Vector) -> None:
    """Set `modes.terms` to the log of each mode's share at a position, as wide as it is on a rung."""
    modes = ladder.modes
    set_offsets(modes, position)
    for mode in range(len(modes.terms)):
        distance, term = 0.0, modes.log_factors[mode]
        for axis in range(len(position)):
            precision = power + (1.0 - power) * ladder.precisions[mode, axis]
            distance += precision * modes.offsets[mode, axis] ** 2
            term += 0.5 * math.log(precision) if precision != 1.0 else 0.0
        modes.terms[mode] = term - 0.5 * (DEGREES + len(position)) * math.log1p(distance / DEGREES)
    normalise(modes.terms)


@helper
def _move(
    density: BoundDensity,
    blend: Blend,
    ladder: Ladder,
    work: Workspace,
    rung: int,
    target: float,
    rng: np.random.Generator,
    statistics: Vector,
) -> None:
    """One rung's transition, which also brings its u up to date."""
    power, position, proposal = ladder.powers[rung], ladder.positions[rung], work.current[POSITION]
    _set_shares(ladder, power, position)
    mode = pick(ladder.modes.terms, rng)
    log_share = ladder.modes.terms[mode]
    for axis in range(len(position)):
        stretch = (power + (1.0 - power) * ladder.precisions[mode, axis]) ** -0.5
        for row in range(len(position)):
            work.metric.factor[row, axis] = stretch * ladder.modes.axes[mode, row, axis]
            work.metric.transposed[axis, row] = work.metric.factor[row, axis]
    blend.power[0] = power
    copy_vector(position, proposal)
    value = update_force(density, work.metric, work.current)
    step = math.exp(ladder.log_steps[rung, mode])
    new_value = transition(density, work, value, step, rng, statistics)
    _set_shares(ladder, power, proposal)
    if ladder.modes.terms[mode] - log_share > -rng.standard_exponential():
        copy_vector(proposal, position)
        value = new_value
    ladder.log_ratios[rung] = (value - log_density(blend.reference, position)) / power
    if target > 0.0:
        ladder.tunings[rung, mode] += 1.0
        change = (
            (statistics[ACCEPTANCE_RATE] - target)
            * 2.0
            * (ladder.tunings[rung, mode] + 3.0) ** -0.6
        )
        ladder.log_steps[rung, mode] = min(
            ladder.log_steps[rung, mode] + change, math.log(LONGEST_STEP)
        )


@helper
def _add_to_bridges(ladder: Ladder) -> None:
    sums = ladder.bridges[ladder.scans[0] // SCANS_IN_A_BATCH % BATCHES]
    for pair in range(len(ladder.powers) - 1):
        half = 0.5 * (ladder.powers[pair + 1] - ladder.powers[pair])
        sums[UP, pair] = np.logaddexp(sums[UP, pair], half * ladder.log_ratios[pair])
        sums[DOWN, pair] = np.logaddexp(sums[DOWN, pair], -half * ladder.log_ratios[pair + 1])


@helper
def _swap(ladder: Ladder, rng: np.random.Generator) -> None:
    """Try every other pair. Each pair's chance is noted, unless its lower position is impossible."""
    ratios, positions = ladder.log_ratios, ladder.positions
    for pair in range(len(ratios) - 1):
        if ratios[pair] > -math.inf:
            log_chance = (ladder.powers[pair + 1] - ladder.powers[pair]) * (
                ratios[pair] - ratios[pair + 1]
            )
            ladder.swaps[REFUSED, pair] -= math.expm1(min(log_chance, 0.0))
            ladder.swaps[TRIED, pair] += 1.0
    for pair in range(ladder.scans[0] % 2, len(ratios) - 1, 2):
        log_chance = (ladder.powers[pair + 1] - ladder.powers[pair]) * (
            ratios[pair] - ratios[pair + 1]
        )
        if log_chance > -rng.standard_exponential():
            ratios[pair], ratios[pair + 1] = ratios[pair + 1], ratios[pair]
            for index in range(positions.shape[1]):
                positions[pair, index], positions[pair + 1, index] = (
                    positions[pair + 1, index],
                    positions[pair, index],
                )
    ladder.scans[0] += 1
