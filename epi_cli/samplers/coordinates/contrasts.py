"""Moving in sums and differences of coordinates, where a density knows that those are what data see.

A dense metric would find any such combination by itself. But a warp bends one coordinate at a time, so it
can shorten a long flat tail only if that lies along a coordinate.

*Contrasts* are rows (changed, other, sign). Each in turn adds sign times the other coordinate to the
changed one, which keeps volumes as they are.
"""

from typing import NamedTuple

import numpy as np

from epi_cli.arrays import Floats, Integers, IntMatrix, IntPointer, Pointer, Vector
from epi_cli.compiler.pointers import call, unpack
from epi_cli.density.density import GRADIENT, BoundDensity, bound_to

NO_CONTRASTS = np.zeros((0, 3), np.int64)


def into_contrasts(
    contrasts: Integers, positions: Floats, gradients: Floats
) -> tuple[Floats, Floats]:
    """Positions and gradients (draws, dimension), as they are in the contrasts."""
    positions, gradients = positions.copy(), gradients.copy()
    for changed, other, sign in contrasts:
        positions[:, changed] += sign * positions[:, other]
        gradients[:, other] -= sign * gradients[:, changed]
    return positions, gradients


def out_of_contrasts(contrasts: Integers, rows: Floats) -> Floats:
    positions = rows.copy()
    for changed, other, sign in contrasts[::-1]:
        positions[:, changed] -= sign * positions[:, other]
    return positions


class _Record(NamedTuple):
    density: BoundDensity
    contrasts: IntMatrix
    position: Vector


def log_density(context: IntPointer, moved: Pointer, gradient: Pointer, flags: int) -> float:
    density, contrasts, position = unpack(context, _Record)
    for i in range(len(position)):
        position[i] = moved[i]
    for row in range(len(contrasts) - 1, -1, -1):
        position[contrasts[row, 0]] -= contrasts[row, 2] * position[contrasts[row, 1]]
    value = call(density.address, density.context, position, gradient, flags)
    if flags & GRADIENT:
        for row in range(len(contrasts)):
            gradient[contrasts[row, 1]] -= contrasts[row, 2] * gradient[contrasts[row, 0]]
    return value


def under_contrasts(density: BoundDensity, contrasts: Integers, size: int) -> BoundDensity:
    if not len(contrasts):
        return density
    return bound_to(log_density, lambda: _Record(density, contrasts, np.zeros(size)))
