"""Maximising a log density by BFGS (Nocedal and Wright 2006, chapters 3 and 6).

SciPy's line searches give up where the density is -inf, and here it is -inf wherever a rate turns
negative or a step is too long. This one backs away from such places.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from epi_cli.arrays import Floats, Matrix, Vector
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
    """(dimension, dimension): the running estimate, for the negative log density."""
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
        inverse_hessian=np.zeros((size, size)),
        gradient=np.zeros(size),
        direction=np.zeros(size),
        trial=np.zeros(size),
        trial_gradient=np.zeros(size),
        product=np.zeros(size),
    )
    iterations = _climb(BoundDensity(density.address, context.address), flags, position, work)
    values, gradients = density.evaluate(position, flags, context)
    gradient = gradients[0] * work.is_free
    is_level = np.abs(gradient).max() < 1e-3 or gradient @ work.inverse_hessian @ gradient < 1e-4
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
            for i in range(size):
                for j in range(size):
                    work.inverse_hessian[i, j] = work.is_free[i] if i == j else 0.0
        for i in range(size):
            direction[i] = 0.0
        add_product(work.inverse_hessian, gradient, 1.0, direction)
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
        _update_inverse_hessian(work.inverse_hessian, direction, gradient, work.product)
        copy_vector(trial, position)
        copy_vector(work.trial_gradient, gradient)
        value, is_reset = new_value, False
        if stalls == MAX_STALLS:
            return iteration
    return MAX_ITERATIONS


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
