"""The metric of Hamiltonian dynamics, and fitting it to draws and their gradients.

A metric is a factor F of the inverse mass matrix F F'. Up to `MAX_DENSE` dimensions F may be a dense
matrix. Otherwise it is diag(scales) (I + A' diag(stretches - 1) A), with orthonormal axes A or with
none, so that a leapfrog step costs time in proportion to the dimension times their number.

It is fitted as in the sampler nutpie (Seyboldt, Carlson and Carpenter): F F' is the covariance of the
normal that is nearest to the posterior in Fisher divergence, which is the geometric mean of the draws'
covariance and the inverse of the gradients' covariance. For a normal posterior that is exact in every
direction that the draws span, so it needs far fewer of them than their covariance alone would.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from epi_cli.arrays import Floats, IntVector, Matrix, Vector
from epi_cli.density.density import BoundDensity, evaluate_at
from epi_cli.density.vectors import add_product
from epi_cli.jit import helper
from epi_cli.samplers.sampler import as_matrix

MAX_DENSE = 300
MAX_RANK = 32
"""The most axes that are taken from draws."""
LEAST_STRETCH = 1.5
"""An axis is kept only if the sd along it differs from the diagonal's by this factor."""
WORTH_MENDING = 5.0
"""A posterior whose divergence from a normal is less than this is sampled well as it is."""
_MAX_DRAWS_FOR_AXES = 150
CURVATURE_DIMENSIONS = range(_MAX_DRAWS_FOR_AXES + 1, 801)
"""Here the axes are the Hessian's. In fewer the draws span them all, and in more it costs too much."""
_CURVATURE_STEP = 0.3
"""In standard deviations: long enough to average over the sharp peak of a heavy-tailed prior."""


class Walls(NamedTuple):
    """The bounds off which trajectories bounce: see `coordinates/walls.py`."""

    coordinates: IntVector
    places: Matrix
    """(2, coordinates): each one's lower and upper wall."""


class Metric(NamedTuple):
    """A dense or a low-rank metric. Whichever form is not in use has empty arrays."""

    factor: Matrix
    """(dimension, dimension): the dense F."""
    transposed: Matrix
    scales: Vector
    """(dimension,)."""
    axes: Matrix
    """(rank, dimension)."""
    axes_transposed: Matrix
    stretches: Vector
    """(rank,)."""
    along_axes: Vector
    """(rank,): working space."""
    scaled: Vector
    """(dimension,): working space."""
    walls: Walls
    """The reflecting walls. Only a dense metric has any."""
    velocity: Vector
    """(dimension,): working space."""


def metric_of(arrays: Mapping[str, Floats], walls: Walls) -> Metric:
    """The metric in a chain's arrays, which hold `factor`, or else `scales`, `axes` and `stretches`."""
    factor, axes = (arrays.get(name, np.zeros((0, 0))) for name in ("factor", "axes"))
    scales, stretches = (arrays.get(name, np.zeros(0)) for name in ("scales", "stretches"))
    return Metric(
        factor=np.ascontiguousarray(factor),
        transposed=factor.T.copy(),
        scales=scales,
        axes=np.ascontiguousarray(axes),
        axes_transposed=axes.T.copy(),
        stretches=stretches,
        along_axes=np.zeros_like(stretches),
        scaled=np.zeros_like(scales),
        walls=walls,
        velocity=np.zeros(len(factor)),
    )


def first_metric(covariance: Floats) -> dict[str, Floats]:
    """A metric's arrays from a covariance matrix, or from a vector of variances."""
    size = len(covariance)
    if size <= MAX_DENSE:
        return {
            "factor": np.ascontiguousarray(np.linalg.cholesky(as_matrix(covariance)), np.float64)
        }
    return diagonal_metric(covariance.diagonal() if covariance.ndim == 2 else covariance)


def diagonal_metric(variances: Floats) -> dict[str, Floats]:
    axes = np.zeros((0, len(variances)))
    return {"scales": np.sqrt(variances), "axes": axes, "stretches": np.zeros(0)}


@helper
def _stretch(metric: Metric, vector: Vector) -> None:
    """Multiply a vector by I + A' diag(stretches - 1) A."""
    if not len(metric.stretches):
        return
    for axis in range(len(metric.stretches)):
        metric.along_axes[axis] = 0.0
    add_product(metric.axes_transposed, vector, 1.0, metric.along_axes)
    for axis in range(len(metric.stretches)):
        metric.along_axes[axis] *= metric.stretches[axis] - 1.0
    add_product(metric.axes, metric.along_axes, 1.0, vector)


@helper
def add_velocity(metric: Metric, momentum: Vector, step: float, position: Vector) -> None:
    """position += step * F @ momentum."""
    if len(metric.factor):
        add_product(metric.transposed, momentum, step, position)
        return
    for index in range(len(position)):
        metric.scaled[index] = momentum[index]
    _stretch(metric, metric.scaled)
    for index in range(len(position)):
        position[index] += step * metric.scales[index] * metric.scaled[index]


@helper
def set_force(metric: Metric, gradient: Vector, force: Vector) -> None:
    """force = F' @ gradient."""
    if len(metric.factor):
        for index in range(len(force)):
            force[index] = 0.0
        add_product(metric.factor, gradient, 1.0, force)
        return
    for index in range(len(force)):
        force[index] = metric.scales[index] * gradient[index]
    _stretch(metric, force)


class NearestNormal(NamedTuple):
    divergence: float
    """The normal's Fisher divergence from the posterior."""
    factor: Floats
    """A factor of the normal's covariance: a matrix, or a vector of sds."""


def _covariance(rows: Floats) -> Floats:
    """The covariance of `rows` (dimension, draws), with one more draw's weight on the identity."""
    centred = rows - rows.mean(axis=1, keepdims=True)
    products = centred @ centred.T
    return np.asarray((products + np.diag(1 + 1e-9 * products.diagonal())) / (rows.shape[1] - 1))


def _geometric_mean(positions: Floats, gradients: Floats) -> NearestNormal:
    """The nearest normal to roughly whitened (dimension, draws), and near I where they say little."""
    root = np.linalg.cholesky(_covariance(positions))
    squares, axes = np.linalg.eigh(root.T @ _covariance(gradients) @ root)
    ratios = np.sqrt(np.maximum(squares, 1e-12))
    return NearestNormal(float(2 * (ratios - 1).sum()), root @ axes / np.sqrt(ratios))


def nearest_normal(positions: Floats, gradients: Floats, guess: Floats | None) -> NearestNormal:
    """The nearest normal to `positions` and `gradients` (draws, dimension).

    With a dense factor as a `guess`, it stays near that in directions that the draws say little about.
    Without one, it is the nearest with a diagonal covariance.
    """
    if guess is None:
        spread, steepness = positions.std(axis=0, ddof=1), gradients.std(axis=0, ddof=1)
        # Where the density is flat or an exponential, the gradient does not vary.
        steepness = np.maximum(steepness, 0.1 / spread)
        return NearestNormal(float(2 * (spread * steepness - 1).sum()), np.sqrt(spread / steepness))
    whitened = np.asarray(np.linalg.solve(guess, positions.T))
    divergence, factor = _geometric_mean(whitened, guess.T @ gradients.T)
    return NearestNormal(divergence, guess @ factor)


def divergence_under(factor: Floats, positions: Floats, gradients: Floats) -> float:
    """The Fisher divergence of (draws, dimension) from a normal with this dense factor."""
    whitened = np.linalg.solve(factor, positions.T) + factor.T @ gradients.T
    return float(whitened.var(axis=1, ddof=1).sum())


def fit_low_rank(density: BoundDensity, positions: Floats, gradients: Floats) -> dict[str, Floats]:
    """A diagonal metric's arrays, with the axes along which it is most wrong.

    Each axis's stretch is measured on draws that had no part in choosing it, since many axes that draws
    suggest are noise when those are fewer than the dimensions.
    """
    scales, centre = nearest_normal(positions, gradients, None).factor, positions.mean(axis=0)
    positions = (positions - centre) / scales
    gradients = (gradients - gradients.mean(axis=0)) * scales
    axes, split, most = _axes_of_curvature(density, centre, scales), 0, len(scales)
    if axes is None:
        split, most = 2 * len(positions) // 3, MAX_RANK
        axes = _axes_of_draws(positions[:split], gradients[:split])
    stretches = np.sqrt(
        (positions[split:] @ axes).std(axis=0) / (gradients[split:] @ axes).std(axis=0)
    )
    sizes = np.nan_to_num(np.abs(np.log(stretches)), posinf=0)
    kept = np.argsort(-sizes, kind="stable")[:most]
    kept = kept[sizes[kept] > np.log(LEAST_STRETCH)]
    return {"scales": scales, "axes": axes[:, kept].T.copy(), "stretches": stretches[kept]}


def _axes_of_draws(positions: Floats, gradients: Floats) -> Floats:
    """The axes (dimension, count) of the nearest normal, within the span of draws and their gradients."""
    used = slice(None, None, -(-len(positions) // _MAX_DRAWS_FOR_AXES))
    span = np.asarray(np.linalg.qr(np.vstack([positions[used], gradients[used]]).T)[0])
    factor = _geometric_mean(span.T @ positions[used].T, span.T @ gradients[used].T).factor
    return np.asarray(span @ np.linalg.eigh(factor @ factor.T)[1])


def _axes_of_curvature(density: BoundDensity, centre: Floats, scales: Floats) -> Floats | None:
    """The Hessian's eigenvectors at `centre`, in units of `scales`, by differences of the gradient.

    There are none unless the dimension is among `CURVATURE_DIMENSIONS` and the density is finite there.
    """
    if len(centre) not in CURVATURE_DIMENSIONS:
        return None
    steps = _CURVATURE_STEP * np.diag(scales)
    (above, rising), (below, falling) = (
        evaluate_at(*density, centre + sign * steps) for sign in (1, -1)
    )
    if not np.isfinite(above + below).all():
        return None
    differences = (falling - rising) * scales
    return np.asarray(np.linalg.eigh(differences + differences.T)[1])
