"""One step of the linear noise approximation, in compiled code.

The state x is normal, with mean m and covariance C. With the rates a, each transition's change v, the
Jacobian J = d(sum v a)/dx and the noise precision nu:

    dm/dt = sum(v a(m)),  dC/dt = J C + C J' + sum(v v' a) / nu

The mean takes an rk4 step. With H = J dt / 2 at the step's midpoint, the covariance takes

    C = F C F' + sum(g g' flow) / nu,  where F = I + 2 H + 2 H^2 and g = (I + H) v

which is of second order, and unlike a plain step of the ODE keeps C positive semi-definite.
"""

import math
from typing import NamedTuple

import numpy as np

from epi_cli.arrays import Floats, IntVector, Matrix, Vector
from epi_cli.compiler.formulas import clear
from epi_cli.compiler.generate import evaluator_adjoint
from epi_cli.compiler.pointers import call
from epi_cli.jit import helper
from epi_cli.rng.variates import normal
from epi_cli.solvers.faults import OK
from epi_cli.solvers.parts.grid import Grid
from epi_cli.solvers.parts.integration import TABLEAUS
from epi_cli.solvers.system import Dynamics, System, check_rates, update_rates

_NODES, _WEIGHTS = TABLEAUS["rk4"]


class GaussianState(NamedTuple):
    """A normal distribution over the compartments and some sets of the transitions' counts.

    Its vectors are (n,) and its matrices (n, n). A step may use only the first `size` of the n.
    """

    dynamics: Dynamics
    pull_back: int
    """The address of the adjoint of the rates."""
    noise_slot: int
    changes: Matrix
    """(transitions, n): each transition's change v."""
    mean: Vector
    covariance: Matrix
    error: Vector
    """A draw of the state less its mean, for the simulation smoother."""
    propagator: Matrix
    """F: the derivative of the last step's end by its start."""
    rate_jacobian: Matrix
    """(transitions, 1 + compartments): by the time and the state, at the last step's midpoint."""
    flows: Vector
    """(transitions,): the expected counts in the last step."""
    half_jacobian: Matrix
    """H: the Jacobian at the last step's midpoint, times half the step."""
    identity: Matrix
    work_matrix: Matrix
    work_vector: Vector


def make_gaussian_state(system: System, sets_of_counts: int) -> GaussianState:
    count = len(system.model.transitions)
    changes = np.hstack([system.model.stoichiometry, *[np.eye(count)] * sets_of_counts])
    size = changes.shape[1]
    return GaussianState(
        dynamics=system.dynamics(np.zeros(1, np.int64)),
        pull_back=evaluator_adjoint(system.rates),
        noise_slot=system.noise_slot,
        changes=changes,
        mean=np.zeros(size),
        covariance=np.zeros((size, size)),
        error=np.zeros(size),
        propagator=np.zeros((size, size)),
        rate_jacobian=np.zeros((count, system.rates.width)),
        flows=np.zeros(count),
        half_jacobian=np.zeros((size, size)),
        identity=np.eye(size),
        work_matrix=np.zeros((size, size)),
        work_vector=np.zeros(size),
    )


@helper
def multiply(left: Matrix, right: Matrix, out: Matrix, size: int, is_transposed: bool) -> None:
    """out = left @ right, or left @ right.T, within the first `size` rows and columns."""
    for i in range(size):
        for j in range(size):
            total = 0.0
            for k in range(size):
                total += left[i, k] * (right[j, k] if is_transposed else right[k, j])
            out[i, j] = total


@helper
def copy_square(source: Matrix, target: Matrix, size: int) -> None:
    """Copy the first `size` rows and columns."""
    for i in range(size):
        for j in range(size):
            target[i, j] = source[i, j]


@helper
def add_times(matrix: Matrix, vector: Vector, out: Vector, size: int, is_transposed: bool) -> None:
    """out += matrix @ vector, or matrix.T @ vector, within the first `size` rows and columns."""
    for i in range(size):
        for j in range(size):
            out[i] += (matrix[j, i] if is_transposed else matrix[i, j]) * vector[j]


@helper
def _advance_mean(
    state: GaussianState, grid: Grid, step: int, size: int, values: Floats, unused: Floats
) -> bool:
    """Move the mean by rk4, and set `flows` and `rate_jacobian`. Return whether the rates are valid.

    `unused` takes the derivatives by the values, which the rates' adjoint writes and nothing reads.
    """
    dynamics, point, rates = state.dynamics, state.dynamics.point, state.dynamics.rates
    dt, piece = grid.times[step + 1] - grid.times[step], grid.pieces[step]
    slots = dynamics.slots[piece]
    clear(state.rate_jacobian)
    for k in range(len(rates)):
        state.flows[k] = 0.0
    for stage in range(4):
        point[0] = grid.times[step] + _NODES[stage] * dt
        for i in range(len(point) - 1):
            count = state.mean[i]
            if stage > 0:
                for k in range(len(rates)):
                    count += _NODES[stage] * dt * rates[k] * state.changes[k, i]
            point[i + 1] = count
        update_rates(dynamics, values, piece)
        if check_rates(dynamics) != OK:
            return False
        for k in range(len(rates)):
            state.flows[k] += _WEIGHTS[stage] * dt * rates[k]
            if stage == 2:  # The better of the two estimates of the midpoint.
                seed, gradient = state.identity[k], state.rate_jacobian[k]
                call(state.pull_back, 1, point, seed, gradient, values, slots, unused, 0)
    for i in range(size):
        for k in range(len(rates)):
            state.mean[i] += state.flows[k] * state.changes[k, i]
    return True


@helper
def _linearise(state: GaussianState, dt: float, size: int) -> None:
    """Set H and F from the rates' Jacobian. No rate depends on a count, so those columns of H are 0."""
    half, propagator = state.half_jacobian, state.propagator
    compartments = state.rate_jacobian.shape[1] - 1
    for i in range(size):
        for j in range(size):
            half[i, j] = 0.0
        for j in range(compartments):
            for k in range(len(state.flows)):
                half[i, j] += 0.5 * dt * state.changes[k, i] * state.rate_jacobian[k, j + 1]
    multiply(half, half, propagator, size, False)
    for i in range(size):
        for j in range(size):
            propagator[i, j] = state.identity[i, j] + 2.0 * (half[i, j] + propagator[i, j])


@helper
def take_step(
    state: GaussianState,
    grid: Grid,
    step: int,
    size: int,
    values: Floats,
    unused: Floats,
    random: IntVector,
    is_drawn: bool,
) -> bool:
    """Take the grid's step number `step`, and if `is_drawn` move `error` too. Return if that worked."""
    if not _advance_mean(state, grid, step, size, values, unused):
        return False
    _linearise(state, grid.times[step + 1] - grid.times[step], size)
    multiply(state.propagator, state.covariance, state.work_matrix, size, False)
    multiply(state.work_matrix, state.propagator, state.covariance, size, True)
    if is_drawn:
        for i in range(size):
            state.work_vector[i] = state.error[i]
            state.error[i] = 0.0
        add_times(state.propagator, state.work_vector, state.error, size, False)
    # Each transition's noise enters at the midpoint, and is carried through half a step.
    direction = state.work_vector
    for k in range(len(state.flows)):
        variance = state.flows[k] / values[state.noise_slot]
        noise = math.sqrt(variance) * normal(random) if is_drawn else 0.0
        for i in range(size):
            direction[i] = state.changes[k, i]
        add_times(state.half_jacobian, state.changes[k], direction, size, False)
        for i in range(size):
            state.error[i] += noise * direction[i]
            for j in range(size):
                state.covariance[i, j] += variance * direction[i] * direction[j]
    return True
