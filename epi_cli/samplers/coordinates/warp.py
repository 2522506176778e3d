"""Bending each coordinate so that the posterior looks more nearly normal.

Data that bound a rate from one side only leave its logarithm with a long tail that ends at a wall.
No metric suits both: the wall sets the step, and the tail the number of steps. A *warp* follows a
hyperbola, whose slope changes smoothly around a knee, so it can stretch the wall and shorten the
tail. It is a bijection of the line and its Jacobian is counted, so the draws stay exact.

From the warped coordinate w, with u = (w - knee) / width, the density's own coordinate is

    x = w + width * skew * (sqrt(1 + u^2) - 1)

It is fitted by the Fisher divergence from a normal, as the metric is (see `metric.py`).
That measure sees walls through the gradients, and rises if a warp bends a straight ridge.
"""

import math
from typing import NamedTuple

import numpy as np

from epi_cli.arrays import Floats, IntPointer, Mask, Matrix, Pointer, Vector
from epi_cli.compiler.pointers import call, unpack
from epi_cli.density.density import GRADIENT, BoundDensity, bound_to
from epi_cli.jit import helper
from epi_cli.samplers.metric import nearest_normal

# The rows of a warp, which has the shape (3, dimension). A skew of 0 leaves its coordinate as it is.
KNEE, WIDTH, SKEW = range(3)
MAX_SKEW = 0.95
"""The slopes on either side of a knee are 1 - skew and 1 + skew, so they differ 39-fold at most."""
DRAWS_PER_DIMENSION = 15
_PENALTY = 2.0
_NUDGE = 1e-6


def no_warp(size: int) -> Floats:
    return np.array([np.zeros(size), np.ones(size), np.zeros(size)])


def unwarp(warp: Floats, warped: Floats) -> tuple[Floats, Floats]:
    """From warped positions (..., dimension) to the density's own, and the log Jacobian at each."""
    knee, width, skew = warp
    offset = (warped - knee) / width
    arc = np.sqrt(1 + offset * offset)
    return warped + width * skew * (arc - 1), np.log1p(skew * offset / arc).sum(axis=-1)


def into_warp(warp: Floats, positions: Floats, gradients: Floats) -> tuple[Floats, Floats]:
    """Positions, and the log density's gradients there, as they are under the warp."""
    knee, width, skew = warp
    height, flatness = (positions - knee) / width + skew, 1 - skew * skew
    offset = (height - skew * np.sqrt(height * height + flatness)) / flatness
    arc = np.sqrt(1 + offset * offset)
    slope = 1 + skew * offset / arc
    return knee + width * offset, gradients * slope + skew / (width * slope * arc * arc * arc)


@helper
def unwarp_one(warp: Matrix, i: int, warped: float) -> tuple[float, float, float]:
    """For coordinate i: x, dx/dw, and the derivative of the log of that."""
    offset = (warped - warp[KNEE, i]) / warp[WIDTH, i]
    arc = math.sqrt(1.0 + offset * offset)
    slope = 1.0 + warp[SKEW, i] * offset / arc
    bend = warp[SKEW, i] / (warp[WIDTH, i] * slope * arc * arc * arc)
    return warped + warp[WIDTH, i] * warp[SKEW, i] * (arc - 1.0), slope, bend


@helper
def warp_one(warp: Matrix, i: int, position: float) -> float:
    """For coordinate i: w, given x."""
    skew = warp[SKEW, i]
    height, flatness = (position - warp[KNEE, i]) / warp[WIDTH, i] + skew, 1.0 - skew * skew
    offset = (height - skew * math.sqrt(height * height + flatness)) / flatness
    return float(warp[KNEE, i] + warp[WIDTH, i] * offset)


class _Record(NamedTuple):
    density: BoundDensity
    warp: Matrix
    position: Vector
    slopes: Vector
    """dx/dw."""
    bends: Vector
    """The derivative of log dx/dw."""


def log_density(context: IntPointer, warped: Pointer, gradient: Pointer, flags: int) -> float:
    """The log density of warped coordinates w: that of x(w), plus the sum of log dx/dw."""
    density, warp, position, slopes, bends = unpack(context, _Record)
    for i in range(len(position)):
        position[i], slopes[i], bends[i] = unwarp_one(warp, i, warped[i])
    value = call(density.address, density.context, position, gradient, flags)
    if value == -math.inf:
        return value
    jacobian = 1.0
    for i in range(len(position)):
        jacobian *= slopes[i]
        if not 1e-100 < jacobian < 1e100:
            value, jacobian = value + math.log(jacobian), 1.0
        if flags & GRADIENT:
            gradient[i] = gradient[i] * slopes[i] + bends[i]
    return value + math.log(jacobian)


def under_warp(density: BoundDensity, warp: Floats) -> BoundDensity:
    """The density as it is under a warp."""
    if not warp[SKEW].any():
        return density
    return bound_to(log_density, lambda: _Record(density, warp, *np.zeros((3, warp.shape[1]))))


def _is_skewed(positions: Floats, gradients: Floats) -> Mask:
    """Whether each coordinate's gradient curves with its position, by more than chance would make it."""
    x, g = (
        (rows - rows.mean(axis=0)) / (rows.std(axis=0) + 1e-300) for rows in (positions, gradients)
    )
    bend = x * x - 1 - x * (x**3).mean(axis=0)
    correlation = (bend * g).mean(axis=0) / (bend.std(axis=0) + 1e-300)
    return np.asarray(np.abs(correlation) > max(0.15, 3.5 / math.sqrt(len(x))))


def fit_warp(positions: Floats, gradients: Floats, guess: Floats | None) -> Floats:
    """The warp of least Fisher divergence, for `positions` and `gradients` (draws, dimension).

    With a `guess` at a dense metric's factor, the divergence is from the nearest normal of any
    covariance. That needs several draws for each dimension. Without one, each coordinate is fitted by
    itself, and only if it is plainly skewed.
    """
    wanted = 200 if guess is None else max(200, DRAWS_PER_DIMENSION * len(guess))
    kept = slice(None, None, max(1, len(positions) // wanted))
    positions, gradients = positions[kept], gradients[kept]
    if guess is not None:
        return _least_divergent(positions, gradients, guess)
    warp, is_skewed = no_warp(positions.shape[1]), _is_skewed(positions, gradients)
    if is_skewed.any():
        warp[:, is_skewed] = _least_divergent(
            positions[:, is_skewed], gradients[:, is_skewed], None
        )
    return warp


def _least_divergent(positions: Floats, gradients: Floats, guess: Floats | None) -> Floats:
    """Minimise the divergence, with a penalty that favours no warp where draws are few."""
    from scipy.optimize import minimize

    count, size = positions.shape
    middle, spread = np.median(positions, axis=0), positions.std(axis=0)
    nudges = np.repeat(_NUDGE * np.eye(4)[:, 1:], size, axis=1)

    def warp_of(shape: Floats) -> Floats:
        knee, width, skew = np.moveaxis(shape.reshape(-1, 3, 1, size), 1, 0)
        return np.array([middle + spread * knee, spread * np.exp(width), MAX_SKEW * np.tanh(skew)])

    def cost(shape: Floats) -> tuple[float, Floats]:
        # Each coordinate has its own warp, so one nudge gives a derivative for all of them.
        warped, slopes = into_warp(warp_of(shape + nudges), positions, gradients)
        divergence, factor = nearest_normal(warped[0], slopes[0], guess)
        # The nearest normal is an optimum, so it may be held still while differentiating.
        by_position, by_slope = (
            warped[0] - warped[0].mean(axis=0),
            slopes[0] - slopes[0].mean(axis=0),
        )
        if guess is None:
            by_position, by_slope = by_position / factor**2, by_slope * factor**2
        else:
            covariance = factor @ factor.T
            by_position, by_slope = by_position @ np.linalg.inv(covariance), by_slope @ covariance
        changes = by_position * (warped[1:] - warped[0]) + by_slope * (slopes[1:] - slopes[0])
        slope = 2 * changes.sum(axis=1).ravel() / (_NUDGE * (count - 1))
        return divergence + _PENALTY * shape @ shape / count, slope + 2 * _PENALTY * shape / count

    # Warm-up needs only a rough minimum.
    best = minimize(
        cost,
        np.zeros(3 * size),
        jac=True,
        method="L-BFGS-B",
        bounds=[(-3.0, 3.0)] * (3 * size),
        options={"maxfun": 20, "ftol": 1e-3},
    )
    return warp_of(best.x).reshape(3, size)
