"""One run of the filter, on any number of threads.

A *task* is one group at one stop. Threads take them in order. Whichever finishes a stop's last task
resamples, and opens the next stop. Meanwhile the others wait in a loop, since sleeping would take longer
than the wait. If the wait is long, as on a busy machine, they return to Python and sleep there.
"""

import math

from epi_cli.arrays import Floats, IntPointer, IntVector, Pointer
from epi_cli.compiler.atomics import atomic_add, atomic_read
from epi_cli.compiler.groups import GROUP
from epi_cli.compiler.lane_bits import STREAM_WORDS
from epi_cli.compiler.lanes import WIDTH, store
from epi_cli.compiler.pointers import call, unpack
from epi_cli.jit import helper
from epi_cli.likelihoods.filter.moving import (
    add_counts,
    apply_events,
    inherit,
    keep_group,
    move_group,
    set_delayed_rates,
    start_group,
)
from epi_cli.likelihoods.filter.records import (
    BY_SOLVER,
    COLLAPSED_AT,
    COLLAPSED_BY,
    HAS_FAILED,
    LOST,
    NEXT_TASK,
    NONE,
    OPEN_STOP,
    TASKS_DONE,
    Filter,
    Particles,
)
from epi_cli.likelihoods.filter.resampling import close_stop
from epi_cli.likelihoods.filter.weighing import weigh_group
from epi_cli.rng.variates import next_word
from epi_cli.solvers.groups.draws import Draws
from epi_cli.solvers.groups.levels import DRAWN, FIRST, SEED

FINISHED, PAUSED, WAITING = 0.0, 1.0, 2.0
_SPINS = 1_000_000
"""About a third of a millisecond."""


@helper
def reset(particles: Particles, random: IntVector) -> None:
    """Make ready for a run, whose streams are seeded from `random`. The last is that of resampling."""
    for group in range(len(particles.streams)):
        for word in range(particles.streams.shape[1]):
            particles.streams[group, word] = next_word(random)
    for stop in range(len(particles.seeds)):
        particles.seeds[stop] = next_word(random)
    for index in range(len(particles.turns)):
        particles.turns[index] = 0
    particles.tally[LOST], particles.tally[COLLAPSED_AT], particles.tally[COLLAPSED_BY] = (
        0,
        NONE,
        NONE,
    )
    particles.total[0] = 0.0


def work(context: IntPointer, values: Pointer, most_tasks: int) -> float:
    """Do up to so many tasks of a run that has been `reset`. Return `FINISHED`, `PAUSED` or `WAITING`.

    The run is over once every thread has had `FINISHED`.
    """
    record = unpack(context, Filter)
    turns, task, groups = (
        record.particles.turns,
        record.worker.task,
        len(record.particles.streams) - 1,
    )
    for _ in range(most_tasks):
        if task[0] == NONE:
            task[0] = atomic_add(turns, NEXT_TASK, 1)
        stop, group = divmod(task[0], groups)
        if stop >= len(record.setup.stops.times):
            task[0] = NONE
            return FINISHED
        spins = 0
        while atomic_read(turns, OPEN_STOP) < stop:
            spins += 1
            if spins > _SPINS:
                return WAITING
        task[0] = NONE
        if atomic_read(turns, OPEN_STOP) > stop:  # The run has ended early.
            return FINISHED
        if not _do_task(context, record, values, stop, group):
            atomic_add(turns, HAS_FAILED, 1)
        if atomic_add(turns, TASKS_DONE, 1) + 1 == (stop + 1) * groups:
            can_go_on = _has_arrived(record.particles, stop) and close_stop(record, stop)
            atomic_add(turns, OPEN_STOP, 1 if can_go_on else 2**40)
    return PAUSED


@helper
def _has_arrived(particles: Particles, stop: int) -> bool:
    """Whether the solver got every group to this stop. If not, that is noted."""
    if particles.turns[HAS_FAILED]:
        particles.tally[COLLAPSED_AT], particles.tally[COLLAPSED_BY] = stop, BY_SOLVER
        particles.total[0] = -math.inf
    return not particles.turns[HAS_FAILED]


@helper
def _do_task(context: IntPointer, record: Filter, values: Floats, stop: int, group: int) -> bool:
    """Bring one group to a stop, and weigh it there. Return whether that worked."""
    setup, worker, first = record.setup, record.worker, group * GROUP
    members = min(GROUP, setup.particle_count - first)
    count = (members + WIDTH - 1) // WIDTH * WIDTH
    stream, lanes_random = record.particles.streams[group], unpack(worker.group.draws, Draws).random
    lattice = unpack(worker.group.draws, Draws).lattice
    lattice[SEED], lattice[DRAWN], lattice[FIRST] = record.particles.seeds[stop], 0, first
    for word in range(STREAM_WORDS):
        lanes_random[word] = stream[word]
    for word in range(len(worker.random)):
        worker.random[word] = stream[STREAM_WORDS + word]
    for row in range(len(worker.group.counts)):
        for at in range(0, count, WIDTH):
            store(worker.group.counts, row * GROUP + at, 0.0)

    if worker.perturb:
        call(worker.perturb, context, values, stop, first, members, count)
    if stop == 0:
        start_group(record, values, count)
    else:
        inherit(record, stop, first, members, count)
        if not move_group(record, values, stop, members, count):
            return False
        add_counts(record, stop, count)
        if worker.fill_rates and not set_delayed_rates(record, values, stop, first, members):
            return False
    if setup.first_events[stop] < setup.first_events[stop + 1]:
        apply_events(record, values, stop, members)
    keep_group(record, stop, first, members, count)

    for word in range(STREAM_WORDS):
        stream[word] = lanes_random[word]
    for word in range(len(worker.random)):
        stream[STREAM_WORDS + word] = worker.random[word]
    return setup.stops.rows[stop] < 0 or weigh_group(record, values, stop, first, members, count)
