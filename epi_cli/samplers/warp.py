"""Bending each coordinate so that the posterior looks more nearly normal.

Data that bound a rate from one side only leave its logarithm with a long tail that ends at a wall.
No metric suits both: the wall sets the step, and the tail the number of steps. A *warp* follows a
hyperbola, whose slope changes smoothly around a knee, so it can stretch the wall and shorten the
tail. It is a bijection of the line and its Jacobian is counted, so the draws stay exact.

From the warped coordinate w, with u = (w - knee) / width, the density's own coordinate is

    x = w + width * skew * (sqrt(1 + u^2) - 1)

It is fitted by the Fisher divergence from a normal, by which the sampler nutpie chooses its
metric. That measure sees walls through the gradients, and rises if a warp bends a straight ridge.
"""

import math
from typing import NamedTuple

import numpy as np

from epi_cli.arrays import Floats, IntPointer, Matrix, Pointer, Vector
from epi_cli.compiler.native import address_of
from epi_cli.compiler.pointers import Packed, call, unpack
from epi_cli.density.density import GRADIENT, BoundDensity

# The rows of a warp, which has the shape (3, dimension). A skew of 0 leaves its coordinate as it is.
KNEE, WIDTH, SKEW = range(3)
MAX_SKEW = 0.95
"""The slopes on either side of a knee are 1 - skew and 1 + skew, so they differ 39-fold at most."""
_DRAWS_PER_UNKNOWN = 15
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


class _Record(NamedTuple):
    density: BoundDensity
    warp: Matrix
    position: Vector


def log_density(context: IntPointer, warped: Pointer, gradient: Pointer, flags: int) -> float:
    """The log density of warped coordinates w: that of x(w), plus the sum of log dx/dw."""
    density, warp, position = unpack(context, _Record)
    for i in range(len(position)):
        offset = (warped[i] - warp[KNEE, i]) / warp[WIDTH, i]
        arc = math.sqrt(1.0 + offset * offset)
        position[i] = warped[i] + warp[WIDTH, i] * warp[SKEW, i] * (arc - 1.0)
    value = call(density.address, density.context, position, gradient, flags)
    if value == -math.inf:
        return value
    for i in range(len(position)):
        offset = (warped[i] - warp[KNEE, i]) / warp[WIDTH, i]
        arc = math.sqrt(1.0 + offset * offset)
        slope = 1.0 + warp[SKEW, i] * offset / arc
        value += math.log(slope)
        if flags & GRADIENT:
            bend = warp[SKEW, i] / (warp[WIDTH, i] * slope * arc * arc * arc)
            gradient[i] = gradient[i] * slope + bend
    return value


class Warped(Packed):
    """A density as it is under a warp. `bound` is valid for as long as this lives."""

    def __init__(self, density: BoundDensity, warp: Floats) -> None:
        super().__init__(_Record(density=density, warp=warp, position=np.zeros(warp.shape[1])))
        self.bound = (
            BoundDensity(address_of(log_density), self.address) if warp[SKEW].any() else density
        )


def _covariance(rows: np.ndarray) -> Floats:
    """The covariance of `rows` (dimension, draws), with one more draw's weight on the identity."""
    centred = rows - rows.mean(axis=1, keepdims=True)
    products = centred @ centred.T
    return np.asarray((products + np.diag(1 + 1e-9 * products.diagonal())) / (rows.shape[1] - 1))


def _divergence(positions: Floats, gradients: Floats, factor: Floats) -> tuple[float, Floats]:
    """The Fisher divergence from the nearest normal, and that normal's covariance.

    That is the geometric mean of the positions' covariance and the inverse of the gradients'. In
    directions that the draws say little about, it stays near the one that `factor` gives.
    """
    whitened = np.linalg.solve(factor, positions.T), factor.T @ gradients.T
    spread, stiffness = (_covariance(own) for own in whitened)
    root = np.linalg.cholesky(spread)
    squares, axes = np.linalg.eigh(root.T @ stiffness @ root)
    ratios = np.sqrt(np.maximum(squares, 1e-12))
    nearest = factor @ root @ axes
    return float(2 * (ratios - 1).sum()), nearest / ratios @ nearest.T


def fit_warp(positions: Floats, gradients: Floats, factor: Floats) -> Floats:
    """The warp of least Fisher divergence, with a penalty that favours none where draws are few.

    `positions` and `gradients` are (draws, dimension), and `factor` is that of the current metric.
    """
    from scipy.optimize import minimize

    kept = slice(None, None, max(1, len(positions) // max(200, _DRAWS_PER_UNKNOWN * len(factor))))
    positions, gradients = positions[kept], gradients[kept]
    count, size = positions.shape
    middle, spread = np.median(positions, axis=0), positions.std(axis=0)
    nudges = np.repeat(_NUDGE * np.eye(4)[:, 1:], size, axis=1)

    def warp_of(shape: Floats) -> Floats:
        knee, width, skew = np.moveaxis(shape.reshape(-1, 3, 1, size), 1, 0)
        return np.array([middle + spread * knee, spread * np.exp(width), MAX_SKEW * np.tanh(skew)])

    def cost(shape: Floats) -> tuple[float, Floats]:
        # Each coordinate has its own warp, so one nudge gives a derivative for all of them.
        warped, slopes = into_warp(warp_of(shape + nudges), positions, gradients)
        divergence, covariance = _divergence(warped[0], slopes[0], factor)
        # The nearest normal is an optimum, so it may be held still while differentiating.
        by_position = (warped[0] - warped[0].mean(axis=0)) @ np.linalg.inv(covariance)
        by_slope = (slopes[0] - slopes[0].mean(axis=0)) @ covariance
        changes = by_position * (warped[1:] - warped[0]) + by_slope * (slopes[1:] - slopes[0])
        slope = 2 * changes.sum(axis=1).ravel() / (_NUDGE * (count - 1))
        return divergence + _PENALTY * shape @ shape / count, slope + 2 * _PENALTY * shape / count

    found = minimize(
        cost,
        np.zeros(3 * size),
        method="L-BFGS-B",
        jac=True,
        bounds=[(-3, 3)] * (3 * size),
        options={"maxfun": 20, "ftol": 1e-3},
    )
    return warp_of(found.x).reshape(3, size)
