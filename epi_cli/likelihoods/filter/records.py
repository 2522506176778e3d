"""The filter's arrays: what is fixed, what all threads share, and what each has to itself."""

from typing import NamedTuple

from epi_cli.arrays import Cube, IntMatrix, IntVector, Matrix, Vector
from epi_cli.compiler.groups import GroupEvaluator
from epi_cli.likelihoods.parts.distributions import Distributions
from epi_cli.likelihoods.parts.filtering import Stops
from epi_cli.likelihoods.parts.wholes import WholeScoring
from epi_cli.solvers.events import Events
from epi_cli.solvers.groups.steps import ParticleGroup

# The entries of `Particles.turns`, a cache line apart: the next task to hand out, the number that are
# done, the last stop that may be worked on, and whether the run has ended early.
NEXT_TASK, TASKS_DONE, OPEN_STOP, HAS_FAILED = range(0, 32, 8)
# The entries of `Particles.tally`: how many particles were lost; and the first stop at which none had any
# weight, with the series that ruled them out.
LOST, COLLAPSED_AT, COLLAPSED_BY = range(3)
NONE, BY_RATES, BY_SOLVER = -1, -2, -3
"""In place of a series: no collapse; every particle was lost; the solver gave up."""
# The columns of `Setup.counted`.
TRANSITION, COUNTER = range(2)


class Setup(NamedTuple):
    """What a run does not change."""

    particle_count: int
    """The number of particles. Arrays have room for whole sets of lanes."""
    stops: Stops
    initial_slots: IntVector
    """(compartments,): where the initial counts are in the vector of values."""
    firsts: IntVector
    """(compartments,): the first compartment of each one's stratum."""
    events: Events
    first_events: IntVector
    """(stops + 1,): where each stop's events begin."""
    counted: IntMatrix
    """(counts, 2): the transition and the counter of each count that `observe` reads (see `counters.py`).

    A counter beyond the last is the total since the start.
    """
    argument_slots: IntMatrix
    """(stops, constants): where the constants under `observe` are in the vector of values."""


class Particles(NamedTuple):
    """The particles, and the results of a run. A last axis with no other name is by particle."""

    states: Cube
    """(2, compartments + counts, room): at even stops and at odd ones, so each is made from the other."""
    log_densities: Matrix
    """(series, room): of this stop's row."""
    weights: Vector
    """(room,): 1 or 0 by whether a particle is lost, until resampling uses it."""
    parents: IntMatrix
    """(stops, count): which particle of a stop each of the next descends from. Or one row, reused."""
    history: Cube
    """(stops, count, compartments + transitions): the state, and the counts since the last stop.

    It has no stops unless the run is to keep it, for paths or for delays.
    """
    streams: IntMatrix
    """(groups, words): the states of each group's random streams: the lanes', and then the solver's."""
    seeds: IntVector
    """(stops,): those of the quasi-random levels on the way to each stop."""
    keys: Vector
    """(room,): what resampling sorts by: the first argument of one of this row's distributions."""
    order: IntVector
    """(count,): the particles, sorted."""
    buckets: IntVector
    """Working space for that."""
    turns: IntVector
    tally: IntVector
    total: Vector
    """(1,): the log likelihood so far."""
    pointwise: Matrix
    """(rows, series): the log of each mean weight, which are the terms of the log likelihood."""
    effective: Vector
    """(rows,): the effective number of particles, from their weights before resampling."""
    sampled: Cube
    """(rows, arguments, some): those of each series' distribution, for evenly spread particles."""


class Swarm(NamedTuple):
    """For iterated filtering: each particle's own position. Otherwise it has no parameters."""

    positions: Cube
    """(2, parameters, room), by the stop as `Particles.states` is."""
    sds: Matrix
    """(2, parameters): the sds of the random step at the start, and of that after each row."""
    low: Vector
    high: Vector
    shift: Vector
    scale: Vector
    """(parameters,): the map from a position to a value, as in `posterior/transform.py`."""
    sums: Matrix
    """(groups, parameters): each group's positions, added up over its particles and the rows."""


class Worker(NamedTuple):
    """One thread's working space."""

    run: int
    """The address of `Solver.run`."""
    advance_group: int
    """The address of `Solver.advance_group`, or 0 if the solver moves one particle at a time."""
    solver: int
    """The context of both."""
    random: IntVector
    """The state of the solver's random stream."""
    group: ParticleGroup
    group_context: int
    """The address at which `group` is packed."""
    path: Matrix
    """(2, compartments + transitions): one particle's path between two stops."""
    arguments: GroupEvaluator
    """Gives the arguments of the distributions under `observe`."""
    argument_table: Matrix
    """(arguments, GROUP): those of every distribution, one below the other."""
    distributions: Distributions
    wholes: WholeScoring
    cache: Cube
    """(series, a power of 2, 2 + arity): hash tables of a log density, its stop and its arguments.

    With integer counts, many particles have the same arguments.
    """
    fill_delayed: int
    """The address of the function that gives the particles their delayed counts, or 0."""
    delayed_context: int
    fill_rates: int
    """The address of the function that gives them their delayed rates, or 0."""
    rates_context: int
    perturb: int
    """The address of `perturbing.perturb`, or 0."""
    constants: int
    """For that, the address of the packed `Constants`."""
    task: IntVector
    """(1,): the task that this thread is waiting to begin, or `NONE`."""


class Filter(NamedTuple):
    setup: Setup
    particles: Particles
    swarm: Swarm
    worker: Worker
