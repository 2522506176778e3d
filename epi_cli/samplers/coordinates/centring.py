"""Centring hierarchies and random walks as much as suits the data.

Where the data say little about a child of a hierarchy, its spread follows its prior's scale s, and the
posterior is a funnel. Sampling z = (x - location) / s removes that: the *non-centred* form. Where the
data pin the child down, that form makes a funnel of its own. Both are cases of

    x = k (location + eta s^2) + s sqrt(k) z,  k = 1 / (1 + precision s^2)

which is the child's exact posterior if the data amount to a normal with that precision and the mean
eta / precision (Papaspiliopoulos, Roberts and Skold 2007). A precision of 0 is the non-centred form, and
one of inf stands for the centred form, x = z. Warm-up chooses between these and the cases in between.
The Jacobian is counted, so the draws are exact whatever it chooses.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from epi_cli.arrays import Floats, IntPointer, Matrix, Pointer, Vector
from epi_cli.compiler.native import kernel
from epi_cli.compiler.pointers import call, unpack
from epi_cli.density.density import GRADIENT, BoundDensity, bound_to
from epi_cli.density.hierarchy import Hierarchy
from epi_cli.jit import helper

# The rows of a centring, which has the shape (2, children).
PRECISION, ETA = range(2)
_RELATIVE_PRECISIONS = (0.0, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0)
"""The precisions that are tried, in units of 1 / s^2 at the typical s."""
_LEAST_GAIN = 0.98
"""A form replaces the centred one only if it lowers the divergence by this factor."""


def centred(hierarchy: Hierarchy) -> Floats:
    return np.array([np.full(len(hierarchy.children), np.inf), np.zeros(len(hierarchy.children))])


class _Map(NamedTuple):
    hierarchy: Hierarchy
    centring: Matrix
    position: Vector
    """(dimension,): x."""
    by_location: Vector
    """(children,): dx/d(location), which is k. The next two are dx/dz and dx/d(log s)."""
    by_z: Vector
    by_log_scale: Vector


def _new_map(hierarchy: Hierarchy, centring: Floats, size: int) -> _Map:
    count = len(hierarchy.children)
    return _Map(
        hierarchy=hierarchy,
        centring=centring,
        position=np.zeros(size),
        by_location=np.zeros(count),
        by_z=np.zeros(count),
        by_log_scale=np.zeros(count),
    )


@helper
def _forward(mapping: _Map, z: Pointer) -> float:
    """Set `position` and the derivatives from z, parents first. Return the log Jacobian."""
    hierarchy, x, log_jacobian = mapping.hierarchy, mapping.position, 0.0
    for index in range(len(x)):
        x[index] = z[index]
    last_log_scale = scale = math.nan
    product = 1.0
    for row, child in enumerate(hierarchy.children):
        precision, eta = mapping.centring[PRECISION, row], mapping.centring[ETA, row]
        if precision == math.inf:
            continue
        location, log_scale = hierarchy.location[row], hierarchy.log_scale[row]
        for column in range(hierarchy.parents.shape[1]):
            parent = x[hierarchy.parents[row, column]]
            location += hierarchy.location_slopes[row, column] * parent
            log_scale += hierarchy.log_scale_slopes[row, column] * parent
        if log_scale != last_log_scale:  # Most children share theirs with the one before.
            last_log_scale, scale = log_scale, math.exp(log_scale)
        k = 1.0 / (1.0 + precision * scale * scale)
        pull, sd = k * eta * scale * scale, scale * math.sqrt(k)
        mean = k * location + pull
        x[child] = mean + sd * z[child]
        mapping.by_location[row], mapping.by_z[row] = k, sd
        mapping.by_log_scale[row] = 2.0 * (pull - (1.0 - k) * mean) + k * sd * z[child]
        product *= sd
        if not 1e-100 < product < 1e100:
            log_jacobian += math.log(product)
            product = 1.0
    return log_jacobian + math.log(product)


@helper
def _pull_back(mapping: _Map, gradient: Pointer) -> None:
    """Turn a gradient by x into one by z, children first. d(log Jacobian)/d(log s) is k."""
    hierarchy = mapping.hierarchy
    for row in range(len(hierarchy.children) - 1, -1, -1):
        if mapping.centring[PRECISION, row] == math.inf:
            continue
        x_bar = gradient[hierarchy.children[row]]
        location_bar = x_bar * mapping.by_location[row]
        log_scale_bar = x_bar * mapping.by_log_scale[row] + mapping.by_location[row]
        for column in range(hierarchy.parents.shape[1]):
            gradient[hierarchy.parents[row, column]] += (
                location_bar * hierarchy.location_slopes[row, column]
                + log_scale_bar * hierarchy.log_scale_slopes[row, column]
            )
        gradient[hierarchy.children[row]] = x_bar * mapping.by_z[row]


class _Record(NamedTuple):
    density: BoundDensity
    map: _Map


def log_density(context: IntPointer, z: Pointer, gradient: Pointer, flags: int) -> float:
    """The log density of z: that of x(z), plus the log Jacobian."""
    density, mapping = unpack(context, _Record)
    value = _forward(mapping, z)
    if not math.isfinite(value):
        return -math.inf
    value += call(density.address, density.context, mapping.position, gradient, flags)
    if flags & GRADIENT and value > -math.inf:
        _pull_back(mapping, gradient)
    return value


def under_centring(
    density: BoundDensity, hierarchy: Hierarchy, centring: Floats, size: int
) -> BoundDensity:
    """The density as it is under a centring."""
    if np.isinf(centring[PRECISION]).all():
        return density
    return bound_to(log_density, lambda: _Record(density, _new_map(hierarchy, centring, size)))


@kernel
def _map_rows(mapping: _Map, rows: Matrix, log_jacobians: Vector, gradients: Matrix) -> None:
    """Turn each of `rows` (draws, dimension) from z into x, and any `gradients` from by x to by z."""
    for draw in range(len(rows)):
        log_jacobians[draw] = _forward(mapping, rows[draw])
        for index in range(rows.shape[1]):
            rows[draw, index] = mapping.position[index]
        if len(gradients):
            _pull_back(mapping, gradients[draw])


def out_of_centring(hierarchy: Hierarchy, centring: Floats, rows: Floats) -> tuple[Floats, Floats]:
    """From z (draws, dimension) to the density's own positions, and the log Jacobian at each."""
    positions, log_jacobians = rows.copy(), np.zeros(len(rows))
    if not np.isinf(centring[PRECISION]).all():
        _map_rows(
            _new_map(hierarchy, centring, rows.shape[1]), positions, log_jacobians, np.zeros((0, 0))
        )
    return positions, log_jacobians


def _priors_at(hierarchy: Hierarchy, positions: Floats) -> tuple[Floats, Floats]:
    """Each child's prior location and scale, as (draws, children)."""
    parents = positions[:, hierarchy.parents]
    location = hierarchy.location + np.einsum("ncp,cp->nc", parents, hierarchy.location_slopes)
    log_scale = hierarchy.log_scale + np.einsum("ncp,cp->nc", parents, hierarchy.log_scale_slopes)
    return location, np.exp(log_scale)


def into_centring(
    hierarchy: Hierarchy, centring: Floats, positions: Floats, gradients: Floats
) -> tuple[Floats, Floats]:
    """Positions (draws, dimension), and the log density's gradients there, as they are in z."""
    is_moved = np.isfinite(centring[PRECISION])
    if not is_moved.any():
        return positions, gradients
    location, scale = (prior[:, is_moved] for prior in _priors_at(hierarchy, positions))
    precision, eta = centring[:, is_moved]
    k, moved = 1 / (1 + precision * scale**2), hierarchy.children[is_moved]
    z, by_z = positions.copy(), gradients.copy()
    z[:, moved] = (positions[:, moved] - k * (location + eta * scale**2)) / (scale * np.sqrt(k))
    _map_rows(_new_map(hierarchy, centring, z.shape[1]), z.copy(), np.zeros(len(z)), by_z)
    return z, by_z


def _candidates(hierarchy: Hierarchy, positions: Floats) -> Iterator[Floats]:
    """Centrings to try: each relative precision for all children, and then each child's likeliest.

    Given its precision, a child's eta is that of greatest likelihood for the draws, in the normal above
    with its variance left free.
    """
    location, scale = _priors_at(hierarchy, positions)
    x, typical = positions[:, hierarchy.children], np.median(scale, axis=0)
    best, least_cost = centred(hierarchy), np.log(x.std(axis=0))
    for relative in _RELATIVE_PRECISIONS:
        precision = relative / typical**2
        k = 1 / (1 + precision * scale**2)
        sd = scale * np.sqrt(k)
        excess = (x - k * location) / sd
        eta = (
            (sd * excess).sum(axis=0) / (sd * sd).sum(axis=0)
            if relative
            else np.zeros(len(typical))
        )
        cost = np.log((excess - eta * sd).std(axis=0)) + np.log(sd).mean(axis=0)
        candidate = np.array([precision, eta])
        best, least_cost = np.where(cost < least_cost, candidate, best), np.fmin(cost, least_cost)
        yield candidate
    yield best


def fit_centring(
    hierarchy: Hierarchy,
    positions: Floats,
    gradients: Floats,
    divergence: Callable[[Floats, Floats], float],
) -> Floats:
    """The centring that is nearest to a normal, chosen for one group of children after another.

    `divergence` measures that from positions and gradients (draws, dimension) in z.
    """
    best, least = centred(hierarchy), _LEAST_GAIN * divergence(positions, gradients)
    candidates = list(_candidates(hierarchy, positions))
    for group in np.unique(hierarchy.groups):
        for candidate in candidates:
            trial = np.where(hierarchy.groups == group, candidate, best)
            moved = into_centring(hierarchy, trial, positions, gradients)
            if np.isfinite(moved).all() and (found := divergence(*moved)) < least:
                best, least = trial, found
    return np.ascontiguousarray(best)
