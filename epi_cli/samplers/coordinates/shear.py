"""Straightening a curved ridge, the "banana" that data make when they fix only a product or a ratio.

A few coordinates u, the *drivers*, run along the ridge. Each of the others is shifted by a quadratic in
them, which follows its curve:

    x_j = z_j + sum over a, b of C[j, a, b] (u_a - centre_a) (u_b - centre_b)

The drivers are not shifted, so the Jacobian is 1 and the draws stay exact (Haario, Saksman and Tamminen
1999 twist a normal in this way).
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from epi_cli.arrays import Floats, Integers, IntPointer, IntVector, Mask, Matrix, Pointer, Vector
from epi_cli.compiler.pointers import call, unpack
from epi_cli.density.density import GRADIENT, BoundDensity, bound_to
from epi_cli.samplers.metric import nearest_normal

MAX_DRIVERS = 4
_CANDIDATES = 14
_LEAST_EXCESS = 2.0
_LEAST_GAIN = 0.8
"""A driver is added only if it lowers the divergence by this factor."""


class Shear(NamedTuple):
    drivers: IntVector
    centres: Vector
    """(drivers,)."""
    curvatures: Matrix
    """(pairs, dimension): C, for the pairs of drivers in the order of `numpy.tril_indices`."""


def no_shear(size: int) -> Shear:
    return Shear(drivers=np.zeros(0, np.int64), centres=np.zeros(0), curvatures=np.zeros((0, size)))


def _products(offsets: Floats) -> Floats:
    """From the drivers' offsets (draws, drivers), the product of each pair: (draws, pairs)."""
    first, second = np.tril_indices(offsets.shape[1])
    return offsets[:, first] * offsets[:, second]


def out_of_shear(shear: Shear, rows: Floats) -> Floats:
    """From z (draws, dimension) to x."""
    if not len(shear.drivers):
        return rows
    return rows + _products(rows[:, shear.drivers] - shear.centres) @ shear.curvatures


def into_shear(shear: Shear, positions: Floats, gradients: Floats) -> tuple[Floats, Floats]:
    """Positions (draws, dimension), and the log density's gradients there, as they are in z."""
    if not len(shear.drivers):
        return positions, gradients
    offsets, by_z = positions[:, shear.drivers] - shear.centres, gradients.copy()
    products_bar = gradients @ shear.curvatures.T
    for pair, (a, b) in enumerate(zip(*np.tril_indices(len(shear.drivers)), strict=True)):
        by_z[:, shear.drivers[a]] += products_bar[:, pair] * offsets[:, b]
        by_z[:, shear.drivers[b]] += products_bar[:, pair] * offsets[:, a]
    return positions - _products(offsets) @ shear.curvatures, by_z


class _Record(NamedTuple):
    density: BoundDensity
    shear: Shear
    position: Vector


def log_density(context: IntPointer, z: Pointer, gradient: Pointer, flags: int) -> float:
    """The log density of z, which is that of x(z)."""
    density, (drivers, centres, curvatures), position = unpack(context, _Record)
    for index in range(len(position)):
        position[index] = z[index]
    for a in range(len(drivers)):
        for b in range(a + 1):
            product = (z[drivers[a]] - centres[a]) * (z[drivers[b]] - centres[b])
            for index in range(len(position)):
                position[index] += product * curvatures[a * (a + 1) // 2 + b, index]
    value = call(density.address, density.context, position, gradient, flags)
    if not flags & GRADIENT:
        return value
    for a in range(len(drivers)):
        for b in range(a + 1):
            product_bar = 0.0
            for index in range(len(position)):
                product_bar += gradient[index] * curvatures[a * (a + 1) // 2 + b, index]
            gradient[drivers[a]] += product_bar * (z[drivers[b]] - centres[b])
            gradient[drivers[b]] += product_bar * (z[drivers[a]] - centres[a])
    return value


def under_shear(density: BoundDensity, shear: Shear) -> BoundDensity:
    """The density as it is under a shear."""
    if not len(shear.drivers):
        return density
    size = shear.curvatures.shape[1]
    return bound_to(log_density, lambda: _Record(density, shear, np.zeros(size)))


def _regress(drivers: Integers, can_shift: Mask, positions: Floats, gradients: Floats) -> Shear:
    """The shear with these drivers.

    If z is normal, the shifted coordinates are an exact linear function of their own gradients, the
    other coordinates and the products. So a regression on those needs few draws to find C.
    """
    is_shifted = can_shift.copy()
    is_shifted[drivers] = False
    centres = positions[:, drivers].mean(axis=0)
    products = _products(positions[:, drivers] - centres)
    design = np.hstack([products, np.where(is_shifted, gradients, positions)])
    design -= design.mean(axis=0)
    scales = design.std(axis=0) + 1e-300
    slopes = np.linalg.lstsq(design / scales, positions * is_shifted)[0] / scales[:, None]
    return Shear(drivers, centres, np.ascontiguousarray(slopes[: products.shape[1]]))


def fit_shear(positions: Floats, gradients: Floats, can_shift: Mask, guess: Floats | None) -> Shear:
    """The shear of least Fisher divergence, or none if little is curved.

    The drivers that are tried are those that vary more than the nearest normal would have them. `guess`
    is as for `nearest_normal`.
    """
    least, factor = nearest_normal(positions, gradients, guess)
    excess = positions.var(axis=0) / (factor**2).sum(axis=1)
    candidates = np.argsort(-excess, kind="stable")[:_CANDIDATES]
    candidates = candidates[excess[candidates] > _LEAST_EXCESS]
    best = last = no_shear(positions.shape[1])
    for count in range(1, min(MAX_DRIVERS, len(candidates)) + 1):
        # A product shows no gain until both its drivers are in, so every pair is tried.
        choices = [np.array(drivers) for drivers in combinations(candidates, min(count, 2))]
        if count > 2:
            choices = [
                np.append(last.drivers, driver) for driver in np.setdiff1d(candidates, last.drivers)
            ]
        trials = [_regress(drivers, can_shift, positions, gradients) for drivers in choices]
        divergences = [
            nearest_normal(*into_shear(trial, positions, gradients), factor).divergence
            for trial in trials
        ]
        last = trials[np.argmin(divergences)]
        if min(divergences) < _LEAST_GAIN * least:
            best, least = last, min(divergences)
    return best
