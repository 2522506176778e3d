"""Climbing a log density by BFGS.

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
from epi_cli.jit import helper
from epi_cli.likelihoods.density import GRADIENT, Density
from epi_cli.samplers.hamiltonian import add_product, copy_vector, dot
from epi_cli.samplers.sampler import Bound

LONGEST_MOVE = 1.0
MAX_ITERATIONS = 2000


class Optimum(NamedTuple):
    position: Floats
    value: float
    has_converged: bool


def maximise(
    density: Density, start: Floats, context: Packed, flags: int = GRADIENT, held: ArrayLike = False
) -> Optimum:
    """Climb from `start`, leaving the `held` coordinates as they are."""
    size, position = density.dimension, start.copy()
    work, inverse = np.zeros((6, size)), np.zeros((size, size))
    work[5] = np.logical_not(held)
    iterations = _climb(Bound(density.address, context.address), flags, position, inverse, work)
    values, gradients = density.evaluate(position, flags, context)
    gradients *= work[5]
    is_level = float(np.abs(gradients).max()) < 1e-3 or gradients[0] @ inverse @ gradients[0] < 1e-4
    return Optimum(position, float(values[0]), bool(iterations < MAX_ITERATIONS and is_level))


@kernel
def _climb(density: Bound, flags: int, position: Vector, inverse: Matrix, work: Matrix) -> int:
    """Move `position` uphill, keeping an inverse Hessian. Return the number of iterations.

    The last row of `work` is 1 for each coordinate that may move, and 0 for the others.
    """
    gradient, move, trial, new_gradient, bent = work[0], work[1], work[2], work[3], work[4]
    value = call(density.address, density.context, position, gradient, flags)
    stalls, is_fresh = 0, True
    for iteration in range(MAX_ITERATIONS):
        longest = 0.0
        for i in range(len(position)):
            move[i] = 0.0
            for j in range(len(position) if is_fresh else 0):
                inverse[i, j] = work[5, i] if i == j else 0.0
        add_product(inverse, gradient, 1.0, move)
        for i in range(len(position)):
            longest = max(longest, abs(move[i]))
        length, slope, new_value = min(1.0, LONGEST_MOVE / longest), dot(gradient, move), -math.inf
        while slope > 0.0 and length * longest > 1e-13:
            for i in range(len(position)):
                trial[i] = position[i] + length * move[i]
            new_value = call(density.address, density.context, trial, new_gradient, flags)
            if new_value >= value + 1e-4 * length * slope:
                break
            length *= 0.4
        if not new_value > value:
            if is_fresh or 0.0 <= slope < 1e-8:
                return iteration
            is_fresh = True
            continue
        stalls = stalls + 1 if new_value - value < 1e-9 else 0
        for i in range(len(position)):
            move[i] *= length
            gradient[i] -= new_gradient[i]
        _update_inverse(inverse, move, gradient, bent)
        copy_vector(trial, position)
        copy_vector(new_gradient, gradient)
        value, is_fresh = new_value, False
        if stalls == 3:
            return iteration
    return MAX_ITERATIONS


@helper
def _update_inverse(inverse: Matrix, move: Vector, fall: Vector, bent: Vector) -> None:
    """The BFGS update for a move over which the gradient fell by `fall`, if it curved downwards."""
    curvature = dot(move, fall)
    if curvature > 1e-10 * math.sqrt(dot(move, move) * dot(fall, fall)):
        for i in range(len(move)):
            bent[i] = dot(inverse[i], fall)
        weight = 1.0 + dot(fall, bent) / curvature
        for i in range(len(move)):
            for j in range(len(move)):
                change = weight * move[i] * move[j] - move[i] * bent[j] - bent[i] * move[j]
                inverse[i, j] += change / curvature
