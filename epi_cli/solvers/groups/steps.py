"""Steps of the `binomial` and `poisson` solvers for a group of particles.

This is the particle filter's inner loop. It draws from the same distributions as `count_steps.py`.
"""

from typing import NamedTuple

from epi_cli.arrays import Floats, IntPointer, Matrix, Pointer, Vector
from epi_cli.compiler.groups import (
    GROUP,
    GroupEvaluator,
    ParticleValues,
    evaluate_group,
    value_lanes,
)
from epi_cli.compiler.lane_bits import mask
from epi_cli.compiler.lane_math import ALL, bounded_expm1, larger, lesser
from epi_cli.compiler.lanes import (
    WIDTH,
    aligned_zeros,
    greater,
    greater_equal,
    less,
    load,
    store,
    where,
)
from epi_cli.compiler.native import address_of
from epi_cli.compiler.pointers import Context, call, unpack
from epi_cli.jit import helper
from epi_cli.solvers.faults import MAX_COUNT, OK
from epi_cli.solvers.groups.counts import draw_binomials, draw_poissons
from epi_cli.solvers.groups.draws import Draws, draw_gammas, new_draws
from epi_cli.solvers.groups.levels import fill_levels
from epi_cli.solvers.parts.stepping import LEAST_NOISE, Stepping, step_end
from epi_cli.solvers.system import NO_NOISE


class ParticleGroup(NamedTuple):
    """One thread's working space. Each array has a column for each particle of a group."""

    points: Matrix
    """(1 + compartments + any further rows, GROUP). Row 0 stands for outside the model."""
    counts: Matrix
    """(transitions, GROUP): the events since the caller cleared this."""
    flows: Matrix
    """(transitions, GROUP): within a step, the rates, then the expected counts, then the counts."""
    is_lost: Vector
    """Whether each has had a negative or undefined rate, which counted as 0. The caller clears it."""
    scratch: Vector
    varying: ParticleValues
    rates: GroupEvaluator
    draws: int
    """The address of a packed `Draws`; and then those of the functions that take it."""
    binomials: int
    poissons: int
    gammas: int


def new_group(
    rows: int,
    transitions: int,
    varying: ParticleValues,
    rates: GroupEvaluator | None,
    has_noise: bool,
) -> ParticleGroup:
    """Without `rates`, it is for a solver that moves one particle at a time."""
    return ParticleGroup(
        points=aligned_zeros(rows, GROUP),
        counts=aligned_zeros(transitions, GROUP),
        flows=aligned_zeros(transitions, GROUP),
        is_lost=aligned_zeros(GROUP),
        scratch=aligned_zeros(GROUP),
        varying=varying,
        rates=rates or GroupEvaluator(0, 0),
        draws=Context(new_draws),
        binomials=address_of(draw_binomials) if rates else 0,
        poissons=address_of(draw_poissons) if rates else 0,
        gammas=address_of(draw_gammas) if rates and has_noise else 0,
    )


@helper
def _add_noise(
    group: ParticleGroup, count: int, values: Floats, k: int, slot: int, dt: float
) -> None:
    """Multiply transition k's rates by G / dt, where G is gamma with mean dt and variance sigma^2 dt."""
    draws, varying = unpack(group.draws, Draws), group.varying
    for at in range(0, count, WIDTH):
        sigma = value_lanes(values[slot], varying.table, varying.places[slot], at)
        store(draws.mean, at, larger(dt / larger(sigma * sigma, LEAST_NOISE * dt), 1e-300))
    fill_levels(draws.lattice, draws.levels, count)
    fill_levels(draws.lattice, draws.test_levels, count)
    call(group.gammas, group.draws, count)
    for at in range(0, count, WIDTH):
        factor = load(draws.drawn, at) / load(draws.mean, at)
        store(group.flows, k * GROUP + at, load(group.flows, k * GROUP + at) * factor)


@helper
def _expect_counts(
    record: Stepping, group: ParticleGroup, count: int, values: Floats, dt: float
) -> None:
    """Turn the rates in `flows` into expected counts. A bad rate is noted, and counts as 0."""
    flows, dynamics = group.flows, record.dynamics
    for k in range(len(flows)):
        source, any_bad = dynamics.sources[k], 0
        for at in range(0, count, WIDTH):
            rate = load(flows, k * GROUP + at)
            if source:
                rate = where(load(group.points, source * GROUP + at), rate, 0.0)
            store(flows, k * GROUP + at, rate * dt)
            any_bad |= ALL ^ mask(where(greater_equal(rate, 0.0), less(rate * dt, MAX_COUNT), 0.0))
        if any_bad:
            for particle in range(count):
                expected = flows[k, particle]
                if not dynamics.floor * dt <= expected < MAX_COUNT:
                    group.is_lost[particle] = 1.0
                if not 0.0 <= expected < MAX_COUNT:
                    flows[k, particle] = 0.0
        if record.noise_slots[k] != NO_NOISE:
            _add_noise(group, count, values, k, record.noise_slots[k], dt)


@helper
def _draw_exits(
    record: Stepping, group: ParticleGroup, count: int, column: int, is_binomial: bool
) -> None:
    """Turn the expected counts of one compartment's exits into counts.

    With m their sum and n the compartment's size, binomial(n, 1 - exp(-m / n)) leave it, or Poisson(m).
    They are split multinomially, by one binomial draw for each exit but the last.
    """
    draws, flows = unpack(group.draws, Draws), group.flows
    first, last = record.exit_starts[column], record.exit_starts[column + 1] - 1
    people, final = group.points[column], flows[record.exits[last]]
    # From the last exit back, `flows` comes to hold each exit's share of it and those after it.
    # The last exit's row holds the sum of them all, and then the people who are still to be shared out.
    for index in range(last - 1, first - 1, -1):
        row = flows[record.exits[index]]
        for at in range(0, count, WIDTH):
            expected, later = load(row, at), load(final, at)
            store(row, at, where(greater(expected, 0.0), expected / (expected + later), 0.0))
            store(final, at, expected + later)
    if is_binomial:
        for at in range(0, count, WIDTH):
            store(draws.size, at, load(people, at))
            store(draws.hazard, at, lesser(load(final, at) / larger(load(people, at), 1.0), 700.0))
        for at in range(0, count, WIDTH):
            store(draws.chance, at, -bounded_expm1(-load(draws.hazard, at)))
        fill_levels(draws.lattice, draws.levels, count)
        call(group.binomials, group.draws, count, 1)
    else:
        for at in range(0, count, WIDTH):
            store(draws.mean, at, load(final, at))
        fill_levels(draws.lattice, draws.levels, count)
        call(group.poissons, group.draws, count)
    for at in range(0, count, WIDTH):
        store(final, at, lesser(load(draws.drawn, at), load(people, at)))
    for index in range(first, last):
        row = flows[record.exits[index]]
        for at in range(0, count, WIDTH):
            store(draws.size, at, load(final, at))
            store(draws.chance, at, load(row, at))
        fill_levels(draws.lattice, draws.levels, count)
        call(group.binomials, group.draws, count, 0)
        for at in range(0, count, WIDTH):
            store(row, at, load(draws.drawn, at))
            store(final, at, load(final, at) - load(draws.drawn, at))


@helper
def _step(
    record: Stepping, group: ParticleGroup, count: int, values: Floats, dt: float, is_binomial: bool
) -> None:
    """Take one step of length `dt`, from the rates in `flows`. Inflows are Poisson."""
    points, flows, draws = group.points, group.flows, unpack(group.draws, Draws)
    _expect_counts(record, group, count, values, dt)
    for column in range(1, len(record.exit_starts) - 1):
        if record.exit_starts[column] < record.exit_starts[column + 1]:
            _draw_exits(record, group, count, column, is_binomial)
    for k in range(len(flows)):
        source, target = record.dynamics.sources[k] * GROUP, record.dynamics.targets[k] * GROUP
        if source == 0:
            for at in range(0, count, WIDTH):
                store(draws.mean, at, load(flows, k * GROUP + at))
            fill_levels(draws.lattice, draws.levels, count)
            call(group.poissons, group.draws, count)
            for at in range(0, count, WIDTH):
                store(flows, k * GROUP + at, load(draws.drawn, at))
        for at in range(0, count, WIDTH):
            events = load(flows, k * GROUP + at)
            store(group.counts, k * GROUP + at, load(group.counts, k * GROUP + at) + events)
            store(points, source + at, load(points, source + at) - events)
            store(points, target + at, load(points, target + at) + events)


@helper
def _advance(
    context: IntPointer,
    values: Pointer,
    output: int,
    workspace: IntPointer,
    count: int,
    is_binomial: bool,
) -> float:
    """Move `count` particles, a multiple of `WIDTH`, from output time number `output` to the next."""
    record, group = unpack(context, Stepping), unpack(workspace, ParticleGroup)
    grid = record.grid
    for span in range(grid.outputs[output], grid.outputs[output + 1]):
        time, slots = grid.times[span], record.dynamics.slots[grid.pieces[span]]
        while time < grid.times[span + 1]:
            evaluate_group(
                group.rates, count, time, group.points, group.flows, values, slots, group.varying
            )
            end = step_end(time, record.dt, grid.times[span + 1])
            _step(record, group, count, values, end - time, is_binomial)
            time = end
    return OK


def advance_binomial(
    context: IntPointer, values: Pointer, output: int, group: IntPointer, count: int
) -> float:
    return _advance(context, values, output, group, count, True)


def advance_poisson(
    context: IntPointer, values: Pointer, output: int, group: IntPointer, count: int
) -> float:
    return _advance(context, values, output, group, count, False)
