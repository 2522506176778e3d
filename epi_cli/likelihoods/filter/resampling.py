"""The end of a stop, once every group has reached it: the terms of the likelihood, and new parents."""

import math

import numpy as np

from epi_cli.arrays import IntVector, Matrix, Vector
from epi_cli.compiler.lane_math import bounded_exp, larger, lesser
from epi_cli.compiler.lanes import WIDTH, greater, load, repeated, store, total, where
from epi_cli.jit import helper
from epi_cli.likelihoods.filter.records import (
    BY_RATES,
    COLLAPSED_AT,
    COLLAPSED_BY,
    LOST,
    NONE,
    Filter,
    Particles,
)
from epi_cli.rng.variates import uniform


@helper
def close_stop(record: Filter, stop: int) -> bool:
    """Weigh and resample. Return whether the run can go on.

    Under iterated filtering it can even if no particle has any weight. That row is then passed over,
    since later steps may find values under which it is possible.
    """
    particles, stops, count = record.particles, record.setup.stops, record.setup.particle_count
    weights, row = particles.weights, stops.rows[stop]
    parents = particles.parents[min(stop, len(particles.parents) - 1)]
    for spare in range(count, len(weights)):
        weights[spare] = 0.0
    alive = weight = _sum(weights)
    particles.tally[LOST] += count - int(alive)
    if alive == 0.0:
        return _collapse(particles, stop, BY_RATES)
    particles.total[0] += math.log(alive / count)
    for series in range(len(particles.log_densities)):
        if row >= 0 and not math.isnan(stops.low[row, series]):
            greatest = _greatest(
                particles.log_densities[series], weights, record.worker.group.scratch
            )
            if greatest == -math.inf:
                particles.pointwise[row, series] = -math.inf
                _collapse(particles, stop, series)
                if not record.worker.perturb:
                    return False
                continue
            weight = _reweigh(weights, particles.log_densities[series], greatest, count / weight)
            particles.pointwise[row, series] = greatest + math.log(weight / count)
            particles.total[0] += particles.pointwise[row, series]
    if row >= 0:
        particles.effective[row] = weight * weight / _sum_of_squares(weights)
    if row >= 0 or alive < count:
        _sort(particles, record.worker.group.scratch)
        _resample(
            weights,
            count / weight,
            particles.order,
            parents,
            uniform(particles.streams[len(particles.streams) - 1]),
        )
    else:
        for particle in range(count):
            parents[particle] = particle
    return True


@helper
def _collapse(particles: Particles, stop: int, cause: int) -> bool:
    if particles.tally[COLLAPSED_BY] == NONE:
        particles.tally[COLLAPSED_AT], particles.tally[COLLAPSED_BY] = stop, cause
    particles.total[0] = -math.inf
    return False


@helper
def _sum(weights: Vector) -> float:
    sums = repeated(0.0)
    for at in range(0, len(weights), WIDTH):
        sums += load(weights, at)
    return float(total(sums))


@helper
def _sum_of_squares(weights: Vector) -> float:
    sums = repeated(0.0)
    for at in range(0, len(weights), WIDTH):
        sums += load(weights, at) * load(weights, at)
    return float(total(sums))


@helper
def _greatest(values: Vector, weights: Vector, scratch: Vector) -> float:
    """The greatest value among the particles that have any weight."""
    each = repeated(-math.inf)
    for at in range(0, len(weights), WIDTH):
        each = larger(where(load(weights, at), load(values, at), -math.inf), each)
    store(scratch, 0, each)
    greatest = -math.inf
    for lane in range(WIDTH):
        greatest = max(greatest, scratch[lane])
    return greatest


@helper
def _reweigh(weights: Vector, log_densities: Vector, greatest: float, scale: float) -> float:
    """Multiply the weights by `scale` and by the densities, and return their sum.

    The `greatest` log density is factored out, so that the others do not underflow.
    """
    sums = repeated(0.0)
    for at in range(0, len(weights), WIDTH):
        excess = lesser(load(log_densities, at) - greatest, 0.0)
        factor = where(greater(excess, -600.0), bounded_exp(larger(excess, -600.0)), 0.0)
        weight = load(weights, at) * scale * factor
        store(weights, at, weight)
        sums += weight
    return float(total(sums))


@helper
def _sort(particles: Particles, scratch: Vector) -> None:
    """Set `order` to the particles by their `keys`, roughly: by counting them into equally wide buckets.

    Ties keep their order, which is that of their parents' keys. This overwrites the keys.
    """
    keys, order, starts, weights = (
        particles.keys,
        particles.order,
        particles.buckets,
        particles.weights,
    )
    high = _greatest(keys, weights, scratch)
    for at in range(0, len(keys), WIDTH):
        store(keys, at, high - load(keys, at))
    last = len(starts) - 2.0
    scale = last / max(_greatest(keys, weights, scratch), 1e-300)
    for at in range(0, len(keys), WIDTH):  # A key that is undefined goes in the last bucket.
        store(keys, at, larger(lesser(load(keys, at) * scale, last), 0.0))
    for bucket in range(len(starts)):
        starts[bucket] = 0
    for particle in range(len(order)):
        starts[np.uint64(int(keys[particle]) + 1)] += 1
    for bucket in range(1, len(starts)):
        starts[bucket] += starts[bucket - 1]
    for particle in range(len(order)):
        own = np.uint64(int(keys[particle]))
        order[np.uint64(starts[own])] = particle
        starts[own] += 1


@helper
def _resample(
    weights: Vector, scale: float, order: IntVector, parents: IntVector, offset: float
) -> None:
    """Systematic resampling of weights whose mean is 1 / `scale`, from one uniform `offset` in [0, 1).

    Particle i's parent is the first in `order` whose cumulative weight exceeds i + offset. Each is
    written to the place of its first child, where a later one replaces any that has none. Its other
    children then copy it. Unlike a search, this has no branch that the processor could guess wrongly.
    """
    count, cumulative, last = len(parents), 1.0 - offset, 0
    for particle in range(count):
        parents[particle] = 0
    for parent in range(count):
        child = int(cumulative - 1e-12)
        if child >= count:
            break
        weight = weights[np.uint64(order[parent])]
        last = parent if weight > 0.0 else last
        parents[np.uint64(child)] = last
        cumulative += weight * scale
    last = 0
    for particle in range(count):
        last = max(last, parents[particle])
        parents[particle] = order[np.uint64(last)]


@helper
def trace_back(particles: Particles, random: IntVector, out: Matrix) -> None:
    """Draw a path from the last run into `out`: (stops, 2 * (compartments + transitions)).

    The left half follows one final particle back through its ancestors, and so is given all the data.
    The right half is a fresh particle at each stop, which is given only the rows up to then. Both
    are picked uniformly among a stop's `parents`, since resampling has put the weights into those.
    """
    count, width = particles.history.shape[1], particles.history.shape[2]
    ancestor = int(uniform(random) * count)
    for stop in range(len(out) - 1, -1, -1):
        ancestor = particles.parents[stop, ancestor]
        filtered = particles.parents[stop, int(uniform(random) * count)]
        for column in range(width):
            out[stop, column] = particles.history[stop, ancestor, column]
            out[stop, width + column] = particles.history[stop, filtered, column]
