"""Making one group's particles at a stop: from the initial state, or from their parents."""

import numpy as np

from epi_cli.arrays import Floats
from epi_cli.compiler.groups import GROUP, use_particle_values
from epi_cli.compiler.lanes import WIDTH, load, store
from epi_cli.compiler.pointers import call
from epi_cli.jit import helper
from epi_cli.likelihoods.filter.records import COUNTER, TRANSITION, Filter
from epi_cli.solvers.events import apply_event
from epi_cli.solvers.faults import BAD_RATE, OK


@helper
def start_group(record: Filter, values: Floats, count: int) -> None:
    """Put the particles in the initial state, with nothing counted. An invalid state is lost.

    Integer counts are rounded, and each stratum's first compartment makes up the difference.
    """
    setup, group, state = record.setup, record.worker.group, record.worker.path[0]
    compartments, is_valid = len(setup.initial_slots), True
    for member in range(count):
        if member == 0 or len(group.varying.slots):
            use_particle_values(group.varying, member, values)
            for compartment in range(compartments):
                state[compartment] = values[setup.initial_slots[compartment]]
            is_valid = True
            for compartment in range(compartments - 1, -1, -1):
                people = state[compartment]
                if setup.events.has_integer_counts:
                    state[setup.firsts[compartment]] += people - np.rint(people)
                    state[compartment] = people = np.rint(people)
                is_valid &= 0.0 <= people < np.inf
        for compartment in range(compartments):
            group.points[1 + compartment, member] = state[compartment] if is_valid else 0.0
        for row in range(1 + compartments, len(group.points)):
            group.points[row, member] = 0.0
        group.is_lost[member] = 0.0 if is_valid else 1.0


@helper
def inherit(record: Filter, stop: int, first: int, members: int, count: int) -> None:
    """Copy the parents' states into the group. Lanes beyond its `members` copy the last one's."""
    before, points = record.particles.states[(stop - 1) & 1], record.worker.group.points
    parents = record.particles.parents[min(stop - 1, len(record.particles.parents) - 1)]
    for row in range(len(before)):
        for member in range(members):
            points[1 + row, member] = before[row, np.uint64(parents[first + member])]
        for member in range(members, count):
            points[1 + row, member] = points[1 + row, members - 1]


@helper
def move_group(record: Filter, values: Floats, stop: int, members: int, count: int) -> bool:
    """Simulate the group up to `stop`, and flag its lost particles. Return whether that worked."""
    worker, compartments = record.worker, len(record.setup.initial_slots)
    group, path = worker.group, worker.path
    for at in range(0, count, WIDTH):
        store(group.is_lost, at, 0.0)
    if worker.advance_group:
        return (
            call(worker.advance_group, worker.solver, values, stop - 1, worker.group_context, count)
            == OK
        )
    for member in range(members):
        use_particle_values(group.varying, member, values)
        for compartment in range(compartments):
            path[0, compartment] = group.points[1 + compartment, member]
        status = call(worker.run, worker.solver, values, stop - 1, stop, path)
        if status == BAD_RATE:
            group.is_lost[member] = 1.0
            continue
        if status != OK:
            return False
        for compartment in range(compartments):
            group.points[1 + compartment, member] = path[1, compartment]
        for transition in range(len(group.counts)):
            group.counts[transition, member] = path[1, compartments + transition]
    return True


@helper
def add_counts(record: Filter, stop: int, count: int) -> None:
    """Add the events since the last stop to the counters. One whose period began there starts from 0."""
    setup, group = record.setup, record.worker.group
    resets, first_row = setup.stops.resets[stop - 1], 1 + len(setup.initial_slots)
    for index in range(len(setup.counted)):
        transition, counter = setup.counted[index, TRANSITION], setup.counted[index, COUNTER]
        kept, row = (
            0.0 if counter < len(resets) and resets[counter] else 1.0,
            (first_row + index) * GROUP,
        )
        for at in range(0, count, WIDTH):
            so_far = kept * load(group.points, row + at)
            store(group.points, row + at, so_far + load(group.counts, transition * GROUP + at))


@helper
def set_delayed_rates(record: Filter, values: Floats, stop: int, first: int, members: int) -> bool:
    """Give each particle the delayed rates that hold from this stop. Return whether that worked."""
    worker, particles = record.worker, record.particles
    is_valid = call(
        worker.fill_rates,
        worker.rates_context,
        values,
        stop,
        particles.history,
        particles.parents,
        first,
        members,
        worker.group.points,
        worker.group.counts,
    )
    return is_valid > 0.0


@helper
def apply_events(record: Filter, values: Floats, stop: int, members: int) -> None:
    """Apply the stop's introductions and restarts to each particle."""
    setup, worker = record.setup, record.worker
    points, state = worker.group.points, worker.path[0]
    for member in range(members):
        use_particle_values(worker.group.varying, member, values)
        for compartment in range(len(setup.initial_slots)):
            state[compartment] = points[1 + compartment, member]
        for event in range(setup.first_events[stop], setup.first_events[stop + 1]):
            if not apply_event(setup.events, event, values, state, worker.random):
                worker.group.is_lost[member] = 1.0
        for compartment in range(len(setup.initial_slots)):
            points[1 + compartment, member] = state[compartment]
            if not state[compartment] >= 0.0:
                worker.group.is_lost[member] = 1.0


@helper
def keep_group(record: Filter, stop: int, first: int, members: int, count: int) -> None:
    """Copy the group to the shared particles, and to their history if that is kept."""
    particles, group, compartments = (
        record.particles,
        record.worker.group,
        len(record.setup.initial_slots),
    )
    after = particles.states[stop & 1]
    for row in range(len(after)):
        for at in range(0, count, WIDTH):
            store(after[row], first + at, load(group.points, (1 + row) * GROUP + at))
    for at in range(0, count, WIDTH):
        store(particles.weights, first + at, 1.0 - load(group.is_lost, at))
        store(particles.keys, first + at, 0.0)
    if len(particles.history):
        for member in range(members):
            kept = particles.history[stop, first + member]
            for compartment in range(compartments):
                kept[compartment] = group.points[1 + compartment, member]
            for transition in range(len(group.counts)):
                kept[compartments + transition] = group.counts[transition, member]
