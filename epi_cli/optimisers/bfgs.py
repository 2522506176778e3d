"""Maximising a log density by BFGS (Nocedal and Wright 2006, chapters 3, 6 and 7).

In many dimensions it is the limited-memory form, L-BFGS, which keeps only the last few updates.

SciPy's line searches give up where the density is -inf, and here it is -inf wherever a rate turns
negative or a step is too long. This one backs away from such places.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from epi_cli.arrays import Floats, IntVector, Matrix, Vector
from epi_cli.compiler.native import kernel
from epi_cli.compiler.pointers import Packed, call
from epi_cli.density.density import GRADIENT, BoundDensity, Density
from epi_cli.density.vectors import add_product, copy_vector, dot
from epi_cli.jit import helper

LONGEST_MOVE = 1.0
MAX_ITERATIONS = 2000
SUFFICIENT_RISE = 1e-4
"""The Armijo condition: a step must gain this share of what the gradient promises."""
BACKTRACKING = 0.4
MAX_STALLS = 3
MAX_DENSE = 300
"""The greatest dimension for which the whole inverse Hessian is kept."""
MEMORY = 12


class Optimum(NamedTuple):
    position: Floats
    value: float
    """The log density there."""
    has_converged: bool


class _Workspace(NamedTuple):
    """Every vector has the shape (dimension,)."""

    is_free: Vector
    """1 for each coordinate that may move, and 0 for the others."""
    inverse_hessian: Matrix
    """(dimension, dimension): the running estimate, for the negative log density. Empty in L-BFGS."""
    moves: Matrix
    """(MEMORY, dimension): for L-BFGS, the last moves s, in a ring."""
    falls: Matrix
    """(MEMORY, dimension): the gradient's fall y over each move."""
    coefficients: Vector
    """(MEMORY,): working space for the two-loop recursion."""
    updates: IntVector
    """(1,): how many moves have been stored since the last reset."""
    gradient: Vector
    direction: Vector
    trial: Vector
    trial_gradient: Vector
    product: Vector


def maximise(
    density: Density, start: Floats, context: Packed, flags: int = GRADIENT, held: ArrayLike = False
) -> Optimum:
    """The local maximum uphill of `start`. Coordinates that the mask `held` marks do not move."""
    size, position = density.dimension, start.copy()
    work = _Workspace(
        is_free=np.where(held, 0.0, np.ones(size)),
        inverse_hessian=np.zeros((size, size) if size <= MAX_DENSE else (0, 0)),
        moves=np.zeros((MEMORY, size)),
        falls=np.zeros((MEMORY, size)),
        coefficients=np.zeros(MEMORY),
        updates=np.zeros(1, np.int64),
        gradient=np.zeros(size),
        direction=np.zeros(size),
        trial=np.zeros(size),
        trial_gradient=np.zeros(size),
        product=np.zeros(size),
    )
    iterations = _climb(BoundDensity(density.address, context.address), flags, position, work)
    values, gradients = density.evaluate(position, flags, context)
    gradient = gradients[0] * work.is_free
    work.gradient[:] = gradient
    is_level = np.abs(gradient).max() < 1e-3 or _expected_rise(work) < 1e-4
    return Optimum(
        position=position,
        value=float(values[0]),
        has_converged=bool(iterations < MAX_ITERATIONS and is_level),
    )


@kernel
def _climb(density: BoundDensity, flags: int, position: Vector, work: _Workspace) -> int:
    """Move `position` uphill by BFGS with a backtracking line search. Return the iterations taken.

    If a line search finds no rise, the inverse Hessian is reset to the identity and it is tried again.
    """
    gradient, direction, trial = work.gradient, work.direction, work.trial
    size = len(position)
    value = call(density.address, density.context, position, gradient, flags)
    stalls, is_reset = 0, True
    for iteration in range(MAX_ITERATIONS):
        if is_reset:
            _reset(work)
        _set_direction(work)
        longest = 0.0
        for i in range(size):
            longest = max(longest, abs(direction[i]))

        length = min(1.0, LONGEST_MOVE / longest)
        slope = dot(gradient, direction)
        new_value = -math.inf
        while slope > 0.0 and length * longest > 1e-13:
            for i in range(size):
                trial[i] = position[i] + length * direction[i]
            new_value = call(density.address, density.context, trial, work.trial_gradient, flags)
            if new_value >= value + SUFFICIENT_RISE * length * slope:
                break
            length *= BACKTRACKING
        if not new_value > value:
            if is_reset or 0.0 <= slope < 1e-8:
                return iteration
            is_reset = True
            continue

        stalls = stalls + 1 if new_value - value < 1e-9 else 0
        for i in range(size):
            direction[i] *= length
            gradient[i] -= work.trial_gradient[i]
        if len(work.inverse_hessian):
            _update_inverse_hessian(work.inverse_hessian, direction, gradient, work.product)
        else:
            _remember(work, direction, gradient)
        copy_vector(trial, position)
        copy_vector(work.trial_gradient, gradient)
        value, is_reset = new_value, False
        if stalls == MAX_STALLS:
            return iteration
    return MAX_ITERATIONS


@kernel
def _expected_rise(work: _Workspace) -> float:
    """g'Hg, which is twice the rise that a quadratic would still give."""
    _set_direction(work)
    return dot(work.gradient, work.direction)


@helper
def _reset(work: _Workspace) -> None:
    work.updates[0] = 0
    for i in range(len(work.inverse_hessian)):
        for j in range(len(work.inverse_hessian)):
            work.inverse_hessian[i, j] = work.is_free[i] if i == j else 0.0


@helper
def _set_direction(work: _Workspace) -> None:
    """direction = H @ gradient. In L-BFGS that is the two-loop recursion, from H = s'y / y'y."""
    direction, updates = work.direction, work.updates[0]
    if len(work.inverse_hessian):
        for i in range(len(direction)):
            direction[i] = 0.0
        add_product(work.inverse_hessian, work.gradient, 1.0, direction)
        return
    for i in range(len(direction)):
        direction[i] = work.is_free[i] * work.gradient[i]
    if not updates:
        return
    oldest = max(updates - MEMORY, 0)
    for update in range(updates - 1, oldest - 1, -1):
        slot = update % MEMORY
        work.coefficients[slot] = dot(work.moves[slot], direction)
        for i in range(len(direction)):
            direction[i] -= work.coefficients[slot] * work.falls[slot, i]
    newest = work.falls[(updates - 1) % MEMORY]
    scale = 1.0 / dot(newest, newest)
    for i in range(len(direction)):
        direction[i] *= scale
    for update in range(oldest, updates):
        slot = update % MEMORY
        weight = work.coefficients[slot] - dot(work.falls[slot], direction)
        for i in range(len(direction)):
            direction[i] += weight * work.moves[slot, i]


@helper
def _remember(work: _Workspace, move: Vector, fall: Vector) -> None:
    """Store a move s and the gradient's fall y, if s'y > 0. Both are scaled so that s'y is 1."""
    curvature = dot(move, fall)
    if curvature > 1e-10 * math.sqrt(dot(move, move) * dot(fall, fall)):
        slot, scale = work.updates[0] % MEMORY, 1.0 / math.sqrt(curvature)
        for i in range(len(move)):
            work.moves[slot, i] = scale * move[i]
            work.falls[slot, i] = scale * fall[i] * work.is_free[i]
        work.updates[0] += 1


@helper
def _update_inverse_hessian(inverse: Matrix, move: Vector, fall: Vector, product: Vector) -> None:
    """The BFGS update of H for a move s over which the gradient fell by y.

        H += ((1 + y'Hy / s'y) s s' - s (Hy)' - (Hy) s') / s'y

    It is skipped unless s'y > 0, which keeps H positive definite. `product` is working space for Hy.
    """
    curvature = dot(move, fall)
    if curvature > 1e-10 * math.sqrt(dot(move, move) * dot(fall, fall)):
        for i in range(len(move)):
            product[i] = dot(inverse[i], fall)
        weight = 1.0 + dot(fall, product) / curvature
        for i in range(len(move)):
            for j in range(len(move)):
                change = weight * move[i] * move[j] - move[i] * product[j] - product[i] * move[j]
                inverse[i, j] += change / curvature
