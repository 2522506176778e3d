"""One step of the linear noise approximation, in compiled code."""

import math
from typing import NamedTuple

import numpy as np

from epi_cli.arrays import Floats, IntVector, Matrix, Vector
from epi_cli.compiler.formulas import clear
from epi_cli.compiler.generate import evaluator_adjoint
from epi_cli.compiler.pointers import call
from epi_cli.compiler.random import normal
from epi_cli.jit import helper
from epi_cli.solvers.faults import OK
from epi_cli.solvers.grid import Grid
from epi_cli.solvers.runge_kutta import TABLEAUS
from epi_cli.solvers.system import Dynamics, System, check_rates, update_rates

_NODES, _WEIGHTS = TABLEAUS["rk4"]


class Flow(NamedTuple):
    """A normal over the compartments and some sets of counts. A step may use only the first few."""

    dynamics: Dynamics
    pull_back: int
    noise_slot: int
    changes: Matrix
    mean: Vector
    covariance: Matrix
    error: Vector
    """A draw of the state less its mean."""
    transition: Matrix
    """The derivative of the last step's end by its start."""
    identity: Matrix
    slopes: Matrix
    flows: Vector
    half: Matrix
    product: Matrix
    kick: Vector


def make_flow(system: System, sets_of_counts: int) -> Flow:
    count = len(system.model.transitions)
    changes = np.hstack([system.model.stoichiometry, *[np.eye(count)] * sets_of_counts])
    size = changes.shape[1]
    return Flow(
        system.dynamics(np.zeros(1, np.int64)),
        evaluator_adjoint(system.rates),
        system.noise_slot,
        changes,
        np.zeros(size),
        np.zeros((size, size)),
        np.zeros(size),
        np.zeros((size, size)),
        np.eye(size),
        np.zeros((count, system.rates.width)),
        np.zeros(count),
        np.zeros((size, size)),
        np.zeros((size, size)),
        np.zeros(size),
    )


@helper
def multiply(left: Matrix, right: Matrix, out: Matrix, size: int, is_transposed: bool) -> None:
    """The product of the leading squares, with the right one transposed if so asked."""
    for i in range(size):
        for j in range(size):
            total = 0.0
            for k in range(size):
                total += left[i, k] * (right[j, k] if is_transposed else right[k, j])
            out[i, j] = total


@helper
def add_times(matrix: Matrix, vector: Vector, out: Vector, size: int, is_transposed: bool) -> None:
    for i in range(size):
        for j in range(size):
            out[i] += (matrix[j, i] if is_transposed else matrix[i, j]) * vector[j]


@helper
def _advance_mean(
    flow: Flow, grid: Grid, step: int, size: int, values: Floats, unused: Floats
) -> bool:
    """By rk4. It leaves the step's `flows`, and the rates' `slopes` at the midpoint."""
    dynamics, point, rates = flow.dynamics, flow.dynamics.point, flow.dynamics.rates
    dt, piece = grid.times[step + 1] - grid.times[step], grid.pieces[step]
    clear(flow.slopes)
    for stage in range(4):
        point[0] = grid.times[step] + _NODES[stage] * dt
        for i in range(len(point) - 1):
            count = flow.mean[i]
            for k in range(len(rates) if stage else 0):
                count += _NODES[stage] * dt * rates[k] * flow.changes[k, i]
            point[i + 1] = count
        update_rates(dynamics, values, piece)
        if check_rates(dynamics) != OK:
            return False
        for k in range(len(rates)):
            flow.flows[k] = (flow.flows[k] if stage else 0.0) + _WEIGHTS[stage] * dt * rates[k]
            if stage == 2:
                call(
                    flow.pull_back,
                    1,
                    point,
                    flow.identity[k],
                    flow.slopes[k],
                    values,
                    dynamics.slots[piece],
                    unused,
                )
    for i in range(size):
        for k in range(len(rates)):
            flow.mean[i] += flow.flows[k] * flow.changes[k, i]
    return True


@helper
def take_step(
    flow: Flow,
    grid: Grid,
    step: int,
    size: int,
    values: Floats,
    unused: Floats,
    random: IntVector,
    is_drawn: bool,
) -> bool:
    """Move the mean and the covariance, and if `is_drawn` the error. Return whether that worked."""
    if not _advance_mean(flow, grid, step, size, values, unused):
        return False
    half, transition, product, kick = flow.half, flow.transition, flow.product, flow.kick
    dt = grid.times[step + 1] - grid.times[step]
    for i in range(size):
        for j in range(size):
            half[i, j] = 0.0
            for k in range(len(flow.flows) if j + 1 < flow.slopes.shape[1] else 0):
                half[i, j] += 0.5 * dt * flow.changes[k, i] * flow.slopes[k, j + 1]
    multiply(half, half, transition, size, False)
    for i in range(size):
        for j in range(size):
            transition[i, j] = flow.identity[i, j] + 2.0 * (half[i, j] + transition[i, j])
    multiply(transition, flow.covariance, product, size, False)
    multiply(product, transition, flow.covariance, size, True)
    if is_drawn:
        for i in range(size):
            kick[i], flow.error[i] = flow.error[i], 0.0
        add_times(transition, kick, flow.error, size, False)
    # Each transition's noise enters at the midpoint, and is carried through half a step.
    for k in range(len(flow.flows)):
        variance = flow.flows[k] / values[flow.noise_slot]
        drawn = math.sqrt(variance) * normal(random) if is_drawn else 0.0
        for i in range(size):
            kick[i] = flow.changes[k, i]
        add_times(half, flow.changes[k], kick, size, False)
        for i in range(size):
            flow.error[i] += drawn * kick[i]
            for j in range(size):
                flow.covariance[i, j] += variance * kick[i] * kick[j]
    return True
