"""The log density of a row of data, given each particle of a group."""

import math

import numpy as np

from epi_cli.arrays import Floats
from epi_cli.compiler.groups import evaluate_group
from epi_cli.compiler.lanes import WIDTH, load, store
from epi_cli.compiler.pointers import call
from epi_cli.jit import helper
from epi_cli.likelihoods.filter.records import Filter
from epi_cli.likelihoods.parts.distributions import log_probability_between

# The columns of an entry of `Worker.cache`.
LOG_DENSITY, STOP, ARGUMENTS = range(3)


@helper
def weigh_group(
    record: Filter, values: Floats, stop: int, first: int, members: int, count: int
) -> bool:
    """Fill the group's part of `log_densities`. Return False if a delay is out of range."""
    setup, particles, worker = record.setup, record.particles, record.worker
    row, points, table = setup.stops.rows[stop], worker.group.points, worker.argument_table
    if worker.fill_delayed:
        fill, context = worker.fill_delayed, worker.delayed_context
        if not call(
            fill,
            context,
            values,
            stop,
            row,
            particles.history,
            particles.parents,
            first,
            members,
            points,
        ):
            return False
    time, slots = setup.stops.times[stop], setup.argument_slots[stop]
    evaluate_group(
        worker.arguments, count, time, points, table, values, slots, worker.group.varying
    )
    some, total = particles.sampled.shape[2], setup.particle_count
    for sample in range(-(-first * some // total), -(-(first + members) * some // total)):
        for argument in range(len(table)):
            particles.sampled[row, argument, sample] = table[
                argument, sample * total // some - first
            ]
    first_argument = 0
    for series in range(len(particles.log_densities)):
        if worker.distributions.log_density[series] and not math.isnan(
            setup.stops.low[row, series]
        ):
            _fill_log_densities(record, stop, series, first_argument, first, members)
            for at in range(0, count, WIDTH):
                store(particles.keys, first + at, load(table[first_argument], at))
        first_argument += worker.distributions.arity[series]
    if worker.wholes.function:
        out = particles.log_densities
        function, context = worker.wholes
        call(function, context, row, table, table.shape[1], members, out[0, first:], out.shape[1])
    return True


@helper
def _fill_log_densities(
    record: Filter, stop: int, series: int, first_argument: int, first: int, members: int
) -> None:
    """Each particle's log density of one value, which lies from `low` to `high` if it is censored."""
    stops, distributions = record.setup.stops, record.worker.distributions
    low, high = stops.low[stops.rows[stop], series], stops.high[stops.rows[stop], series]
    cache, table, out = (
        record.worker.cache[series],
        record.worker.argument_table,
        record.particles.log_densities,
    )
    arity = distributions.arity[series]
    # Every family has one to three arguments. Those that it lacks repeat its last, which spares a loop.
    second_argument, third_argument = first_argument + min(1, arity - 1), first_argument + arity - 1
    for member in range(members):
        a, b = table[first_argument, member], table[second_argument, member]
        c = table[third_argument, member]
        entry = cache[np.uint64(int(min(abs(a) * 7.0, 1e15)) & (len(cache) - 1))]
        is_same = (
            (entry[ARGUMENTS] == a) & (entry[ARGUMENTS + 1] == b) & (entry[ARGUMENTS + 2] == c)
        )
        if not (is_same & (entry[STOP] == stop)):
            entry[STOP] = stop
            entry[ARGUMENTS], entry[ARGUMENTS + 1], entry[ARGUMENTS + 2] = a, b, c
            term = log_probability_between(distributions, series, low, high, entry[ARGUMENTS:])
            entry[LOG_DENSITY] = term if term < math.inf else -math.inf
        out[series, first + member] = entry[LOG_DENSITY]
