"""A bootstrap particle filter over any stochastic solver (Gordon, Salmond and Smith 1993).

Densities are taken as logs, and resampling is systematic. The likelihood that it gives is unbiased,
which is all that PMMH needs. A particle that reaches a negative or undefined rate is lost: it has
no weight, as if the data had ruled it out.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from epi_cli.arrays import Cube, Floats, IntMatrix, IntPointer, IntVector, Matrix, Pointer, Vector
from epi_cli.compiler.formulas import clear
from epi_cli.compiler.generate import evaluator
from epi_cli.compiler.lowering import lower
from epi_cli.compiler.native import address_of
from epi_cli.compiler.pointers import Packed, call, unpack
from epi_cli.compiler.random import exponential, uniform
from epi_cli.errors import InputError
from epi_cli.jit import helper
from epi_cli.likelihoods.counters import Counters, counters_of
from epi_cli.likelihoods.density import REFRESH, REPORT
from epi_cli.likelihoods.distributions import (
    MAX_ARITY,
    Distributions,
    compile_distributions,
    log_probability_between,
)
from epi_cli.likelihoods.filtering import Stops, make_stops
from epi_cli.likelihoods.likelihood import Binding, Likelihood, Problem
from epi_cli.likelihoods.observations import observed_series
from epi_cli.likelihoods.scoring import Observed
from epi_cli.model.structure import total_name
from epi_cli.solvers.faults import BAD_RATE, OK
from epi_cli.solvers.registry import SOLVERS, settle
from epi_cli.solvers.solver import Setting
from epi_cli.solvers.streams import new_stream
from epi_cli.solvers.swarm import GROUP, Swarm, new_swarm
from epi_cli.solvers.system import System
from epi_cli.spec.schema import SolverSpec

DEFAULT_PARTICLES = 256
MAX_VALUES = 50_000_000


class _Record(NamedTuple):
    run: int
    advance_swarm: int
    """0 if the solver moves only one particle at a time."""
    solver: int
    swarm_address: int
    swarm: Swarm
    random: IntVector
    stops: Stops
    initial_slots: IntVector
    unknowns: int
    rounds: int
    evaluate: int
    slots: IntMatrix
    """Of the distributions' arguments, by stop."""
    distributions: Distributions
    swarms: Cube
    """Before and after a move: for each particle the time, the state, each counter and the totals."""
    arguments: Matrix
    weights: Vector
    lost: IntVector
    """Holds how many particles the last run of the filter lost."""
    memo: Matrix
    """Log densities by their arguments: in whole people, many particles have the same."""
    leg: Matrix
    history: Cube
    """By stop and particle: the state, and the counts since the stop before."""
    parents: IntMatrix
    """By stop: for each particle that goes on, which one it is a copy of."""
    held: Vector
    """A checksum of the values for which `kept` was drawn, and the estimate that came with it."""
    kept: Matrix
    path: Matrix
    pointwise: Matrix


def _bind(problem: Problem) -> Binding:
    system, model = problem.system, problem.system.model
    solver = settle(problem.solver, model, problem.progress)
    dataset = observed_series(model, problem.dataset, problem.progress)
    counters, count = counters_of(model, dataset), problem.fit.particles or DEFAULT_PARTICLES
    stops = make_stops(model, dataset, counters)
    if count * len(stops.times) * system.path_width > MAX_VALUES:
        raise InputError(
            f"{count} particles at {len(stops.times)} times are too many to hold.",
            "Lower `fit.particles`, or lengthen `time.step`.",
            key=("fit",),
        )
    return Binding(
        solver,
        dataset,
        model.observations,
        tuple(dataset.series),
        partial(_compile, system, solver, counters, stops, count),
        path_times=stops.times,
        attach=partial(_attach, system, solver),
    )


def _compile(
    system: System, spec: SolverSpec, counters: Counters, stops: Stops, count: int
) -> _Record:
    model, solver, width = system.model, SOLVERS[str(spec.method)], system.path_width
    names = model.transition_names
    trees = [tree for distribution in counters.distributions for tree in distribution.arguments]
    columns = ("t", *model.compartments, *counters.names(model), *map(total_name, names))
    lowered = lower(trees, columns, system.layout)
    record = _Record(
        address_of(solver.run),
        address_of(solver.advance_swarm, relaxed=True) if solver.advance_swarm else 0,
        0,
        0,
        new_swarm(len(model.compartments), len(names)),
        np.zeros(4, np.int64),
        stops,
        system.initial_slots,
        len(model.unknowns),
        int(solver.counts_whole_people),
        evaluator(lowered),
        lowered.slots[lowered.piece_at(stops.times)],
        compile_distributions(counters.distributions, Observed(stops.low, stops.high).is_censored),
        np.zeros((2, count, lowered.width)),
        np.zeros((count, len(trees))),
        np.zeros(count),
        np.zeros(1, np.int64),
        np.zeros((min(2 ** count.bit_length(), 2048), 1 + MAX_ARITY)),
        np.zeros((2, width)),
        np.zeros((len(stops.times), count, width)),
        np.zeros((len(stops.times), count), np.int64),
        np.full(2, np.nan),
        np.zeros((len(stops.times), 2 * width)),
        np.zeros((len(stops.times), 2 * width)),
        np.full(stops.low.shape, np.nan),
    )
    _attach(system, spec, record)  # The solver takes its slots now, before the values are laid out.
    return record


def _attach(system: System, spec: SolverSpec, record: _Record) -> tuple[_Record, object]:
    setting = Setting(
        system, spec, record.stops.times, system.dynamics(np.zeros(1, np.int64)), new_stream()
    )
    context = Packed(SOLVERS[str(spec.method)].prepare(setting))
    swarm = Packed(record.swarm)
    return record._replace(
        random=setting.stream.state, solver=context.address, swarm_address=swarm.address
    ), (context, setting, swarm)


def log_likelihood(context: IntPointer, values: Pointer, values_bar: Pointer, flags: int) -> float:
    record = unpack(context, _Record)
    total = _filter(record, values)
    if flags & REFRESH:
        # Independent Metropolis between runs of the filter makes the kept path a posterior draw.
        checksum = 0.0
        for slot in range(record.unknowns):
            checksum += values[slot]
        is_new = checksum != record.held[0]
        if total > -math.inf and (is_new or total - record.held[1] > -exponential(record.random)):
            record.held[0], record.held[1] = checksum, total
            _trace_back(record)
    for stop in range(len(record.path) if flags & REPORT else 0):
        for column in range(record.path.shape[1]):
            record.path[stop, column] = record.kept[stop, column]
    return total


@helper
def _filter(record: _Record, values: Floats) -> float:
    size, now, total = len(record.initial_slots), record.swarms[1], 0.0
    spare = 0.0
    for column in range(now.shape[1] - 1, 0, -1):
        count = values[record.initial_slots[column - 1]] if column <= size else 0.0
        if record.rounds:  # The first compartment makes up for the others' rounding.
            spare, count = (
                spare + count - np.rint(count),
                np.rint(count + (spare if column == 1 else 0.0)),
            )
        if not count >= 0.0:
            return -math.inf
        for particle in range(len(now)):
            now[particle, column] = count
            if column <= record.history.shape[2]:
                record.history[0, particle, column - 1] = count
    record.lost[0] = 0
    for stop in range(len(record.stops.times)):
        for particle in range(len(now)):
            record.parents[stop, particle], record.weights[particle] = particle, 1.0
        lost_before = record.lost[0]
        if stop and not _propagate(record, values, stop):
            return -math.inf
        lost, is_seen = record.lost[0] - lost_before, record.stops.rows[stop] >= 0
        if lost:
            surviving = 1.0 - lost / len(now)
            total += math.log(surviving)
            for particle in range(len(now)):
                record.weights[particle] /= surviving
        if is_seen and total > -math.inf:
            total += _weigh(record, values, stop)
        if not total > -math.inf:
            return -math.inf
        if is_seen or lost:
            _resample(record.weights, record.parents[stop], uniform(record.random))
    return total


@helper
def _move_group(record: _Record, values: Floats, stop: int, count: int) -> bool:
    """Move `count` particles to the next stop, and flag those that are lost. Return whether it worked."""
    swarm, leg, size = record.swarm, record.leg, len(record.initial_slots)
    clear(swarm.counts)
    for member in range(GROUP):
        swarm.bad_rates[member] = 0.0
    if record.advance_swarm:
        return (
            call(
                record.advance_swarm,
                record.solver,
                values,
                stop - 1,
                record.swarm_address,
                swarm.work,
            )
            == OK
        )
    for member in range(count):
        for column in range(size):
            leg[0, column] = swarm.points[member, column + 1]
        status = call(record.run, record.solver, values, stop - 1, stop, leg)
        if status == BAD_RATE:
            swarm.bad_rates[member] = 1.0
            continue
        if status != OK:
            return False
        for column in range(leg.shape[1]):
            if column < size:
                swarm.points[member, column + 1] = leg[1, column]
            else:
                swarm.counts[member, column - size] = leg[1, column]
    return True


@helper
def _propagate(record: _Record, values: Floats, stop: int) -> bool:
    before, after = record.swarms[stop & 1], record.swarms[1 - (stop & 1)]
    points, counts, history, parents = (
        record.swarm.points,
        record.swarm.counts,
        record.history[stop],
        record.parents[stop - 1],
    )
    size, transitions = points.shape[1], counts.shape[1]
    resets = record.stops.resets[stop - 1]
    for first in range(0, len(after), GROUP):
        count = min(GROUP, len(after) - first)
        for column in range(1, size):
            for member in range(GROUP):
                points[member, column] = before[parents[first + min(member, count - 1)], column]
        if not _move_group(record, values, stop, count):
            return False
        for member in range(count):
            if record.swarm.bad_rates[member]:
                record.weights[first + member] = 0.0
                record.lost[0] += 1
        for column in range(1, size):
            for member in range(count):
                history[first + member, column - 1] = after[first + member, column] = points[
                    member, column
                ]
        for column in range(size, size + transitions):
            for member in range(count):
                history[first + member, column - 1] = counts[member, column - size]
            # The totals come after the counters, and are never reset.
            for counter in range(len(resets) + 1):
                at = column + counter * transitions
                carries = 0.0 if counter < len(resets) and resets[counter] else 1.0
                for member in range(count):
                    carried = carries * before[parents[first + member], at]
                    after[first + member, at] = counts[member, column - size] + carried
    return True


@helper
def _log_density(
    record: _Record, distribution: int, low: float, high: float, arguments: Vector
) -> float:
    entry, is_known = record.memo[int(abs(arguments[0]) * 7.0) & (len(record.memo) - 1)], True
    for index in range(record.distributions.arity[distribution]):
        is_known &= entry[index + 1] == arguments[index]
        entry[index + 1] = arguments[index]
    if not is_known:
        term = log_probability_between(record.distributions, distribution, low, high, arguments)
        entry[0] = term if term < math.inf else -math.inf
    return float(entry[0])


@helper
def _weigh(record: _Record, values: Floats, stop: int) -> float:
    """Multiply the weights by the row's densities, and scale them to a mean of 1 again.

    Return the log of their mean before that scaling.
    """
    now, weights, row = record.swarms[1 - (stop & 1)], record.weights, record.stops.rows[stop]
    for particle in range(len(now)):
        now[particle, 0] = record.stops.times[stop]
    call(record.evaluate, len(now), now, record.arguments, values, record.slots[stop])
    total, first, arguments = 0.0, 0, record.arguments
    for distribution in range(len(record.distributions.arity)):
        low, high = record.stops.low[row, distribution], record.stops.high[row, distribution]
        if not math.isnan(low):
            top, mean = -math.inf, 0.0
            for entry in range(len(record.memo)):
                record.memo[entry, 1] = math.nan
            for particle in range(len(now)):
                arguments[particle, first] = _log_density(
                    record, distribution, low, high, arguments[particle, first:]
                )
                top = max(top, arguments[particle, first] if weights[particle] else -math.inf)
            for particle in range(len(now) if top > -math.inf else 0):
                weights[particle] *= math.exp(min(arguments[particle, first] - top, 0.0))
                mean += weights[particle]
            record.pointwise[row, distribution] = top + math.log(mean / len(now))
            total += record.pointwise[row, distribution]
            if not total > -math.inf:
                return -math.inf
            scale = len(now) / mean
            for particle in range(len(now)):
                weights[particle] *= scale
        first += record.distributions.arity[distribution]
    return total


@helper
def _resample(weights: Vector, parents: IntVector, offset: float) -> None:
    parent, reached = 0, weights[0]
    for particle in range(len(parents)):
        while reached <= particle + offset and parent < len(parents) - 1:
            parent += 1
            reached += weights[parent]
        parents[particle] = parent


@helper
def _trace_back(record: _Record) -> None:
    """Keep one particle's ancestry, and at each stop one particle of that stop's own."""
    count, width = len(record.weights), record.history.shape[2]
    line = int(uniform(record.random) * count)
    for stop in range(len(record.kept) - 1, -1, -1):
        line, other = (
            record.parents[stop, line],
            record.parents[stop, int(uniform(record.random) * count)],
        )
        for column in range(width):
            record.kept[stop, column] = record.history[stop, line, column]
            record.kept[stop, width + column] = record.history[stop, other, column]


PARTICLE = Likelihood(
    "particle",
    ("binomial", "poisson", "gillespie", "tau_leap", "euler_maruyama", "reed_frost"),
    _bind,
    log_likelihood,
    is_stepwise=True,
    methods=("pmmh",),
    hidden=("random",),
    sweeps_per_path=3,
    has_gradient=False,
    is_estimated=True,
)
