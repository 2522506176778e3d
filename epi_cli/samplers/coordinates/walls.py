"""Sampling a bounded parameter on its own scale, between walls that reflect the trajectory.

A ridge such as beta - gamma = constant is straight on the rates' own scale. If uniform priors end it,
their logits bend it sharply at both ends, where no step suits it. So warm-up may *wall* such coordinates.
A walled coordinate is w = 1 / (1 + exp(-x)), and trajectories bounce off 0 and 1 (Neal 2011, section
5.5.1.5; see `hamiltonian.py`). That keeps volume and is reversible, so the draws stay exact.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from epi_cli.arrays import Floats, Integers, IntPointer, IntVector, Mask, Pointer, Vector
from epi_cli.compiler.pointers import call, unpack
from epi_cli.density.density import GRADIENT, BoundDensity, bound_to
from epi_cli.samplers.metric import WORTH_MENDING

NO_WALLS = np.zeros(0, np.int64)
_NEAR = 0.3
"""The density at a wall is estimated from the draws within this many sds of it."""
_CLEAR = 1.5
"""A wall is out of reach if it is this many sds beyond the furthest draw."""
_LEAST_GAIN = 0.5
"""Bounces cost some accuracy, so walls must lower the divergence by this factor."""


class _Record(NamedTuple):
    density: BoundDensity
    walled: IntVector
    position: Vector


def log_density(context: IntPointer, w: Pointer, gradient: Pointer, flags: int) -> float:
    """The log density of w: that of x = logit(w), less log(w (1 - w)) for each walled coordinate."""
    density, walled, position = unpack(context, _Record)
    for index in range(len(position)):
        position[index] = w[index]
    value = 0.0
    for index in walled:
        if not 0.0 < w[index] < 1.0:
            return -math.inf
        log_share, log_rest = math.log(w[index]), math.log1p(-w[index])
        position[index] = log_share - log_rest
        value -= log_share + log_rest
    value += call(density.address, density.context, position, gradient, flags)
    if flags & GRADIENT:
        for index in walled:
            share = w[index]
            gradient[index] = (gradient[index] + 2.0 * share - 1.0) / (share * (1.0 - share))
    return value


def under_walls(density: BoundDensity, walled: Integers, size: int) -> BoundDensity:
    """The density as it is between walls."""
    if not len(walled):
        return density
    return bound_to(log_density, lambda: _Record(density, walled, np.zeros(size)))


def out_of_walls(walled: Integers, rows: Floats) -> tuple[Floats, Floats]:
    """From positions (draws, dimension) between walls to logits, and the log Jacobian at each."""
    positions, shares = rows.copy(), rows[:, walled]
    positions[:, walled] = np.log(shares) - np.log1p(-shares)
    return positions, -(np.log(shares) + np.log1p(-shares)).sum(axis=1)


def into_walls(walled: Integers, positions: Floats, gradients: Floats) -> tuple[Floats, Floats]:
    """Positions (draws, dimension) as they are between walls, and gradients to fit a metric to.

    A gradient does not feel a wall, so a spring stands in for it. Without walls, a coordinate's
    covariance with its gradient is -1. They take f(0) mean + f(1) (1 - mean) off that, where f is its
    marginal density, and the spring puts as much back.
    """
    if not len(walled):
        return positions, gradients
    shares = 1 / (1 + np.exp(-np.clip(positions[:, walled], -30, 30)))
    mean, sd = shares.mean(axis=0), shares.std(axis=0) + 1e-300
    at_0, at_1 = ((gap < _NEAR * sd).mean(axis=0) / (_NEAR * sd) for gap in (shares, 1 - shares))
    spring = (at_0 * mean + at_1 * (1 - mean)) * (mean - shares) / sd / sd
    w, by_w = positions.copy(), gradients.copy()
    w[:, walled] = shares
    by_w[:, walled] = (gradients[:, walled] + 2 * shares - 1) / (shares * (1 - shares)) + spring
    return w, by_w


def is_clear_of_walls(walled: Integers, positions: Floats) -> Mask:
    """Whether each coordinate of `positions`, which are between walls, has kept well away from them."""
    shares, is_clear = positions[:, walled], np.ones(positions.shape[1], bool)
    is_clear[walled] = np.minimum(shares, 1 - shares).min(axis=0) > _CLEAR * shares.std(axis=0)
    return is_clear


def are_walls_better(
    logits: Integers,
    positions: Floats,
    gradients: Floats,
    divergence: Callable[[Floats, Floats], float],
) -> bool:
    """Whether to wall the `logits`. A ridge is straight only if all along it are, so it is all or none.

    `divergence` measures the distance from a normal, from positions and gradients (draws, dimension).
    """
    if not len(logits):
        return False
    as_logits = divergence(positions, gradients)
    between_walls = divergence(*into_walls(logits, positions, gradients))
    return as_logits > WORTH_MENDING and between_walls < _LEAST_GAIN * as_logits
