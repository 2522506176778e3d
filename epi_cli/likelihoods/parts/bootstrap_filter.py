"""The bootstrap particle filter, in compiled code (Gordon, Salmond and Smith 1993).

Every particle starts from the initial state. Then, from each stop to the next:

1. *Propagate.* The solver simulates each particle on from its parent.
2. *Weigh.* If the stop has a row of data, a particle's weight is the density of that row given the
   particle. The mean weight estimates p(row | rows before).
3. *Resample.* Each new particle picks a parent, with a chance in proportion to the weights.

The product of the mean weights is an unbiased estimate of the likelihood. Its log, which is what is
returned, is not unbiased. Resampling is systematic, and happens at every row.

A particle that reaches a negative or undefined rate is *lost*. It gets the weight 0, as if the data
had ruled it out, and so the particles are resampled at that stop even if it has no row.
"""

import math
from typing import NamedTuple

import numpy as np

from epi_cli.arrays import Cube, Floats, IntMatrix, IntVector, Matrix, Vector
from epi_cli.compiler.evaluators import Evaluator
from epi_cli.compiler.formulas import clear
from epi_cli.compiler.pointers import call
from epi_cli.jit import helper
from epi_cli.likelihoods.parts.distributions import Distributions, log_probability_between
from epi_cli.likelihoods.parts.filtering import Stops
from epi_cli.rng.variates import uniform
from epi_cli.solvers.faults import BAD_RATE, OK
from epi_cli.solvers.parts.lockstep import GROUP, ParticleGroup


class Propagator(NamedTuple):
    """The solver, as the filter calls it. Its output times are the filter's stops."""

    run: int
    """The address of `Solver.run`."""
    advance_group: int
    """The address of `Solver.advance_group`, or 0 if the solver moves one particle at a time."""
    context: int
    group: ParticleGroup
    group_context: int
    """The address at which `group` is packed."""
    path: Matrix
    """(2, compartments + transitions): one particle's path between two stops, for `run`."""


class Weigher(NamedTuple):
    """The distributions under `observe`, as the filter evaluates them."""

    evaluator: Evaluator
    """Gives the distributions' arguments from particles."""
    slots: IntMatrix
    """(stops, constants): where that function's constants are in the vector of values."""
    distributions: Distributions
    arguments: Matrix
    """(particles, arguments): those of every distribution, side by side."""
    log_densities: Vector
    """(particles,): of one value of the data."""
    cache: Matrix
    """A hash table whose rows hold a log density and then its arguments.

    In whole people, many particles have the same arguments. The number of rows is a power of 2.
    """


class Filter(NamedTuple):
    propagator: Propagator
    weigher: Weigher
    fill_delayed: int
    """The address of the function that gives the particles their delayed counts, or 0."""
    delayed_context: int
    stops: Stops
    random: IntVector
    """The state of the random stream, which the solver shares."""
    initial_slots: IntVector
    """(compartments,): where the initial counts are in the vector of values."""
    firsts: IntVector
    """(compartments,): the first compartment of each one's stratum."""
    counts_whole_people: int
    particles: Cube
    """(2, particles, columns): at even stops and at odd ones, so each is made from the other.

    The columns are the time, the compartments, the transitions' counts on each counter (see
    `counters.py`), their totals since the start, and any delayed counts.
    """
    weights: Vector
    """(particles,), scaled to a mean of 1."""
    parents: IntMatrix
    """(stops, particles): which particle of a stop each particle of the next one descends from."""
    history: Cube
    """(stops, particles, compartments + transitions): the state, and the counts since the last stop.

    It is filled only by a run that is asked to, or that has delays.
    """
    lost: IntVector
    """(1,): how many particles the last run lost."""
    pointwise: Matrix
    """(rows, series): the log of each mean weight, which are the terms of the log likelihood."""


@helper
def run_filter(record: Filter, values: Floats, keeps_history: bool) -> float:
    """The log of the estimated likelihood; -inf if at some stop no particle has any weight."""
    if not _start_particles(record, values):
        return -math.inf
    count, total = len(record.weights), 0.0
    record.lost[0] = 0
    keeps_history = keeps_history or record.fill_delayed != 0
    for stop in range(len(record.stops.times)):
        for particle in range(count):
            record.parents[stop, particle] = particle
            record.weights[particle] = 1.0
        lost_before = record.lost[0]
        if stop > 0 and not _propagate(record, values, stop, keeps_history):
            return -math.inf
        lost = record.lost[0] - lost_before
        if lost:
            surviving = 1.0 - lost / count
            total += math.log(surviving)
            for particle in range(count):
                record.weights[particle] /= surviving
        has_row = record.stops.rows[stop] >= 0
        if has_row and total > -math.inf:
            total += _weigh(record, values, stop)
        if not total > -math.inf:
            return -math.inf
        if has_row or lost:
            _resample(record.weights, record.parents[stop], uniform(record.random))
    return total


@helper
def _start_particles(record: Filter, values: Floats) -> bool:
    """Put every particle in the initial state, with nothing counted. Return whether that is valid.

    For whole people the counts are rounded, and each stratum's first compartment makes up the difference.
    """
    particles, compartments = record.particles[0], len(record.initial_slots)
    clear(particles)
    clear(record.history[0])
    exact = particles[0, 1:]
    for compartment in range(compartments):
        exact[compartment] = values[record.initial_slots[compartment]]
    for compartment in range(compartments - 1, -1, -1):
        count = exact[compartment]
        if record.counts_whole_people:
            exact[record.firsts[compartment]] += count - np.rint(count)
            count = np.rint(count)
        if not count >= 0.0:
            return False
        for particle in range(len(particles)):
            particles[particle, 1 + compartment] = count
            record.history[0, particle, compartment] = count
    return True


@helper
def _propagate(record: Filter, values: Floats, stop: int, keeps_history: bool) -> bool:
    """Make this stop's particles from their parents, a group at a time. Return whether that worked."""
    before, after = record.particles[(stop - 1) & 1], record.particles[stop & 1]
    group, parents = record.propagator.group, record.parents[stop - 1]
    for first in range(0, len(after), GROUP):
        members = min(GROUP, len(after) - first)
        # A last group that is not full is padded with copies of its last member.
        for column in range(1, group.points.shape[1]):
            for member in range(GROUP):
                parent = parents[first + min(member, members - 1)]
                group.points[member, column] = before[parent, column]
        if not _move_group(record.propagator, values, stop, members):
            return False
        _store_group(record, stop, first, members)
        if keeps_history:
            _store_history(group, record.history[stop, first:], members)
    return True


@helper
def _move_group(propagator: Propagator, values: Floats, stop: int, members: int) -> bool:
    """Simulate the group up to `stop`, and flag its lost particles. Return whether that worked."""
    group, path, context = propagator.group, propagator.path, propagator.context
    compartments = group.points.shape[1] - 1
    clear(group.counts)
    for member in range(GROUP):
        group.bad_rates[member] = 0.0
    if propagator.advance_group:
        status = call(propagator.advance_group, context, values, stop - 1, propagator.group_context)
        return status == OK
    for member in range(members):
        for compartment in range(compartments):
            path[0, compartment] = group.points[member, 1 + compartment]
        status = call(propagator.run, context, values, stop - 1, stop, path)
        if status == BAD_RATE:
            group.bad_rates[member] = 1.0
            continue
        if status != OK:
            return False
        for compartment in range(compartments):
            group.points[member, 1 + compartment] = path[1, compartment]
        for transition in range(group.counts.shape[1]):
            group.counts[member, transition] = path[1, compartments + transition]
    return True


@helper
def _store_group(record: Filter, stop: int, first: int, members: int) -> None:
    """Copy a group that has moved to the particles from number `first` on."""
    before, after = record.particles[(stop - 1) & 1], record.particles[stop & 1]
    group = record.propagator.group
    parents, resets = record.parents[stop - 1], record.stops.resets[stop - 1]
    compartments, transitions = len(record.initial_slots), group.counts.shape[1]
    for member in range(members):
        if group.bad_rates[member]:
            record.weights[first + member] = 0.0
            record.lost[0] += 1
    for compartment in range(compartments):
        for member in range(members):
            after[first + member, 1 + compartment] = group.points[member, 1 + compartment]
    for transition in range(transitions):
        # The totals are one more counter, which is never reset.
        for counter in range(len(resets) + 1):
            column = 1 + compartments + counter * transitions + transition
            if counter < len(resets) and resets[counter]:
                for member in range(members):
                    after[first + member, column] = group.counts[member, transition]
            else:
                for member in range(members):
                    so_far = before[parents[first + member], column]
                    after[first + member, column] = group.counts[member, transition] + so_far


@helper
def _store_history(group: ParticleGroup, history: Matrix, members: int) -> None:
    compartments = group.points.shape[1] - 1
    for member in range(members):
        for compartment in range(compartments):
            history[member, compartment] = group.points[member, 1 + compartment]
        for transition in range(group.counts.shape[1]):
            history[member, compartments + transition] = group.counts[member, transition]


@helper
def _weigh(record: Filter, values: Floats, stop: int) -> float:
    """Weigh the particles by the stop's row, one series after another. Return log p(row | earlier)."""
    weigher, particles, row = record.weigher, record.particles[stop & 1], record.stops.rows[stop]
    for particle in range(len(particles)):
        particles[particle, 0] = record.stops.times[stop]
    if record.fill_delayed:
        fill, history, parents = record.fill_delayed, record.history, record.parents
        if not call(fill, record.delayed_context, values, stop, row, history, parents, particles):
            return -math.inf
    evaluate, _, context = weigher.evaluator
    call(
        evaluate, len(particles), particles, weigher.arguments, values, weigher.slots[stop], context
    )
    total, first_argument = 0.0, 0
    for series in range(len(weigher.distributions.arity)):
        low, high = record.stops.low[row, series], record.stops.high[row, series]
        if not math.isnan(low):
            _fill_log_densities(weigher, series, first_argument, low, high)
            record.pointwise[row, series] = _reweigh(record.weights, weigher.log_densities)
            total += record.pointwise[row, series]
            if not total > -math.inf:
                return -math.inf
        first_argument += weigher.distributions.arity[series]
    return total


@helper
def _fill_log_densities(
    weigher: Weigher, series: int, first_argument: int, low: float, high: float
) -> None:
    """Each particle's log density of one value, which lies from `low` to `high` if it is censored."""
    cache, distributions = weigher.cache, weigher.distributions
    for index in range(len(cache)):
        cache[index, 1] = math.nan  # This equals no argument, so the entry is empty.
    for particle in range(len(weigher.log_densities)):
        arguments = weigher.arguments[particle, first_argument:]
        entry = cache[int(abs(arguments[0]) * 7.0) & (len(cache) - 1)]
        is_cached = True
        for index in range(distributions.arity[series]):
            is_cached &= entry[1 + index] == arguments[index]
            entry[1 + index] = arguments[index]
        if not is_cached:
            term = log_probability_between(distributions, series, low, high, arguments)
            entry[0] = term if term < math.inf else -math.inf
        weigher.log_densities[particle] = entry[0]


@helper
def _reweigh(weights: Vector, log_densities: Vector) -> float:
    """Multiply the weights by the densities, and scale them to a mean of 1 again.

    Return the log of their mean before that scaling. The greatest density is factored out first, so
    that the others do not underflow.
    """
    count, greatest = len(weights), -math.inf
    for particle in range(count):
        greatest = max(greatest, log_densities[particle] if weights[particle] else -math.inf)
    if greatest == -math.inf:
        return -math.inf
    total = 0.0
    for particle in range(count):
        weights[particle] *= math.exp(min(log_densities[particle] - greatest, 0.0))
        total += weights[particle]
    scale = count / total
    for particle in range(count):
        weights[particle] *= scale
    return greatest + math.log(total / count)


@helper
def _resample(weights: Vector, parents: IntVector, offset: float) -> None:
    """Systematic resampling of weights whose mean is 1, from one uniform `offset` in [0, 1).

    Particle i's parent is the first whose cumulative weight exceeds i + offset.
    """
    parent, cumulative = 0, weights[0]
    for particle in range(len(parents)):
        while cumulative <= particle + offset and parent < len(parents) - 1:
            parent += 1
            cumulative += weights[parent]
        parents[particle] = parent


@helper
def trace_back(record: Filter, out: Matrix) -> None:
    """Draw a path from the last run into `out`: (stops, 2 * (compartments + transitions)).

    The left half follows one final particle back through its ancestors, and so is given all the data.
    The right half is a fresh particle at each stop, which is given only the rows up to then. Both
    are picked uniformly among a stop's `parents`, since resampling has put the weights into those.
    """
    count, width = len(record.weights), record.history.shape[2]
    ancestor = int(uniform(record.random) * count)
    for stop in range(len(out) - 1, -1, -1):
        ancestor = record.parents[stop, ancestor]
        filtered = record.parents[stop, int(uniform(record.random) * count)]
        for column in range(width):
            out[stop, column] = record.history[stop, ancestor, column]
            out[stop, width + column] = record.history[stop, filtered, column]
