"""A Kalman filter on the linear noise approximation (Fearnhead, Giagos and Sherlock 2014).

Between rows the mean follows the ODE from the last filtered mean, by rk4, and the covariance the
linearisation at each step's midpoint. A series is a normal with its distribution's mean and variance. The
state is the compartments, the transitions' counts on each counter (since its period began), and,
only when a path is wanted, their counts since the last stop.

Paths come from the simulation smoother of Durbin and Koopman (2002), which inverts nothing.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from epi_cli.arrays import Cube, Floats, IntMatrix, IntPointer, IntVector, Matrix, Pointer, Vector
from epi_cli.compiler.formulas import clear
from epi_cli.compiler.generate import evaluator, evaluator_adjoint
from epi_cli.compiler.lowering import lower
from epi_cli.compiler.pointers import call, unpack
from epi_cli.compiler.random import normal
from epi_cli.errors import InputError
from epi_cli.jit import helper
from epi_cli.likelihoods.counters import Counters, counters_of
from epi_cli.likelihoods.density import REPORT
from epi_cli.likelihoods.filtering import Stops, make_stops
from epi_cli.likelihoods.gaussian_steps import Flow, add_times, make_flow, multiply, take_step
from epi_cli.likelihoods.likelihood import Binding, Likelihood, Problem
from epi_cli.likelihoods.observations import observed_series, refuse_censored, uses_counts
from epi_cli.model.structure import total_name
from epi_cli.solvers.grid import Grid, make_grid
from epi_cli.solvers.registry import settle
from epi_cli.solvers.system import System
from epi_cli.spec.tree import names_in

DEFAULT_DT = 0.5


class _Record(NamedTuple):
    flow: Flow
    grid: Grid
    stops: Stops
    initial_slots: IntVector
    has_counts: int
    evaluate: int
    pull_back: int
    slots: IntMatrix
    row: Vector
    moments: Matrix
    """The distributions' means and variances, and below them the derivatives asked for."""
    random: IntVector
    updates: Cube
    """By stop and series, three rows: the slope, the gain, and the weighted surprise."""
    covariances: Cube
    transitions: Cube
    path: Matrix
    pointwise: Matrix


def _bind(problem: Problem) -> Binding:
    system, model = problem.system, problem.system.model
    solver = settle(
        problem.solver.model_copy(update={"dt": problem.solver.dt or DEFAULT_DT}),
        model,
        problem.progress,
    )
    dataset = observed_series(model, problem.dataset, problem.progress)
    for name, distribution in model.observations.items():
        if distribution.is_truncated or {*names_in(*distribution.arguments)} & {
            *map(total_name, model.transition_names)
        }:
            raise InputError(
                "the linear_noise likelihood takes no truncated distribution and no cumsum.",
                "Observe counts per period, or use `fit.likelihood: particle`.",
                key=("observe", name),
            )
    refuse_censored(dataset, "the linear_noise likelihood", model.timeline)
    counters = counters_of(model, dataset)
    stops = make_stops(model, dataset, counters)
    grid = make_grid(system.rates, stops.times, solver.dt)
    record = partial(_compile, system, counters, stops, grid)
    return Binding(
        solver, dataset, model.observations, tuple(dataset.series), record, path_times=stops.times
    )


def _compile(system: System, counters: Counters, stops: Stops, grid: Grid) -> _Record:
    model, distributions, count = system.model, counters.distributions, len(stops.times)
    trees = [tree for distribution in distributions for tree in distribution.moments()]
    lowered = lower(trees, ("t", *model.compartments, *counters.names(model)), system.layout)
    flow = make_flow(system, len(counters.starts) + 1)
    size = len(flow.mean)
    return _Record(
        flow,
        grid,
        stops,
        system.initial_slots,
        int(any(uses_counts(model, each) for each in model.observations.values())),
        evaluator(lowered),
        evaluator_adjoint(lowered),
        lowered.slots[lowered.piece_at(stops.times)],
        np.zeros(lowered.width),
        np.zeros((2, len(trees))),
        np.arange(1, 5),
        np.zeros((count, 3 * len(distributions), size + 1)),
        np.zeros((count, size, size)),
        np.zeros((count, size, size)),
        np.zeros((count, 2 * system.path_width + len(distributions))),
        np.full(stops.low.shape, np.nan),
    )


def log_likelihood(context: IntPointer, values: Pointer, values_bar: Pointer, flags: int) -> float:
    record = unpack(context, _Record)
    flow, grid, stops = record.flow, record.grid, record.stops
    compartments, transitions = len(record.initial_slots), len(flow.dynamics.rates)
    is_drawn = bool(flags & REPORT)
    counters = stops.resets.shape[1]
    size = compartments + transitions * (counters + 1 if is_drawn else counters * record.has_counts)
    clear(flow.covariance)
    for index in range(len(flow.mean)):
        flow.mean[index] = values[record.initial_slots[index]] if index < compartments else 0.0
        flow.error[index] = 0.0
        if not flow.mean[index] >= 0.0:
            return -math.inf
    total = 0.0
    for stop in range(len(stops.times)):
        if stop:
            _start_leg(record, stop, size)
        for step in range(grid.outputs[max(stop - 1, 0)], grid.outputs[stop]):
            if not take_step(flow, grid, step, size, values, values_bar, record.random, is_drawn):
                return -math.inf
            if is_drawn:
                multiply(flow.transition, record.transitions[stop], flow.product, size, False)
                multiply(flow.identity, flow.product, record.transitions[stop], size, False)
        for distribution in range(stops.low.shape[1]):
            total += _update(record, stop, distribution, size, values, values_bar, is_drawn)
            if not total > -math.inf:
                return -math.inf
        if is_drawn:
            _keep_filtered(record, stop)
    if is_drawn:
        _smooth(record)
    return total


@helper
def _start_leg(record: _Record, stop: int, size: int) -> None:
    """Set to 0 the counts since the last stop, and those of each counter whose period begins."""
    flow, resets = record.flow, record.stops.resets[stop - 1]
    compartments, transitions = len(record.initial_slots), len(flow.dynamics.rates)
    for i in range(size):
        counter = (i - compartments) // transitions
        is_reset = i >= compartments and (counter == len(resets) or resets[counter] != 0)
        for j in range(size):
            record.transitions[stop, i, j] = 1.0 if i == j and not is_reset else 0.0
        if is_reset:
            flow.mean[i] = flow.error[i] = 0.0
            for j in range(size):
                flow.covariance[i, j] = flow.covariance[j, i] = 0.0


@helper
def _update(
    record: _Record,
    stop: int,
    distribution: int,
    size: int,
    values: Floats,
    unused: Floats,
    is_drawn: bool,
) -> float:
    flow, moments, row = record.flow, record.moments, record.stops.rows[stop]
    slope, gain, surprise = (
        record.updates[stop, 3 * distribution],
        record.updates[stop, 3 * distribution + 1],
        record.updates[stop, 3 * distribution + 2],
    )
    share_column = record.path.shape[1] - record.stops.low.shape[1] + distribution
    for index in range(len(slope)):
        slope[index] = gain[index] = 0.0
    surprise[0], record.path[stop, share_column] = 0.0, math.nan
    if row < 0 or math.isnan(record.stops.low[row, distribution]):
        return 0.0
    record.row[0] = record.stops.times[stop]
    for index in range(1, len(record.row)):
        record.row[index] = flow.mean[index - 1]
    clear(moments)
    moments[1, 2 * distribution] = 1.0
    call(record.evaluate, 1, record.row, moments[0], values, record.slots[stop])
    call(record.pull_back, 1, record.row, moments[1], slope, values, record.slots[stop], unused)
    add_times(flow.covariance, slope[1:], gain, size, False)
    noise, process, drawn = moments[0, 2 * distribution + 1], 0.0, 0.0
    for index in range(size):
        process += slope[index + 1] * gain[index]
        drawn += slope[index + 1] * flow.error[index]
    variance, miss = (
        process + noise,
        record.stops.low[row, distribution] - moments[0, 2 * distribution],
    )
    term = -0.5 * (miss * miss / variance + math.log(2.0 * math.pi * variance))
    if variance == 0.0 and miss == 0.0:
        term, variance = 0.0, 1.0
    record.pointwise[row, distribution] = term if term < math.inf and noise >= 0.0 else -math.inf
    drawn += math.sqrt(noise) * normal(record.random) if is_drawn else 0.0
    for i in range(size):
        for j in range(size):
            flow.covariance[i, j] -= gain[i] * gain[j] / variance
    for index in range(size):
        gain[index] /= variance
        # The mean may not leave the states at which the rates make sense.
        flow.mean[index] = max(flow.mean[index] + gain[index] * miss, 1e-3 * flow.mean[index])
        flow.error[index] -= gain[index] * drawn
    surprise[0], record.path[stop, share_column] = (miss - drawn) / variance, process / variance
    return float(record.pointwise[row, distribution])


@helper
def _reported(record: _Record, column: int) -> int:
    """The part of the state that a column of a path shows."""
    counted = len(record.flow.dynamics.rates) * record.stops.resets.shape[1]
    return column if column < len(record.initial_slots) else column + counted


@helper
def _path_width(record: _Record) -> int:
    return len(record.initial_slots) + len(record.flow.dynamics.rates)


@helper
def _keep_filtered(record: _Record, stop: int) -> None:
    flow, width = record.flow, _path_width(record)
    multiply(flow.identity, flow.covariance, record.covariances[stop], len(flow.mean), False)
    for column in range(width):
        draw = flow.mean[_reported(record, column)] + flow.error[_reported(record, column)]
        record.path[stop, column], record.path[stop, width + column] = draw, max(draw, 0.0)


@helper
def _smooth(record: _Record) -> None:
    """Add to each filtered draw what the later rows say, by the Bryson-Frazier recursion."""
    pull, work, size = record.flow.error, record.flow.mean, len(record.flow.mean)
    for index in range(size):
        pull[index] = 0.0
    for stop in range(len(record.path) - 1, -1, -1):
        for column in range(_path_width(record)):
            for index in range(size):
                record.path[stop, column] += (
                    record.covariances[stop, _reported(record, column), index] * pull[index]
                )
            record.path[stop, column] = max(record.path[stop, column], 0.0)
        for distribution in range(record.stops.low.shape[1] - 1, -1, -1):
            weight = record.updates[stop, 3 * distribution + 2, 0]
            for index in range(size):
                weight -= record.updates[stop, 3 * distribution + 1, index] * pull[index]
            for index in range(size):
                pull[index] += record.updates[stop, 3 * distribution, index + 1] * weight
        for index in range(size):
            work[index], pull[index] = pull[index], 0.0
        add_times(record.transitions[stop], work, pull, size, True)


LINEAR_NOISE = Likelihood(
    "linear_noise",
    ("euler_maruyama",),
    _bind,
    log_likelihood,
    is_stepwise=True,
    methods=("block_metropolis", "metropolis"),
    has_step_error=True,
    has_gradient=False,
)
