"""A density with some coordinates held, for empirical Bayes.

The other coordinates have their density given the held values. The held ones get a normal density of
their own, which is independent of the rest, so that one sampler draws all of them.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from epi_cli.arrays import Floats, IntPointer, IntVector, Mask, Matrix, Pointer, Vector
from epi_cli.compiler.native import address_of
from epi_cli.compiler.pointers import Packed, call, unpack
from epi_cli.density.density import GRADIENT, Density
from epi_cli.density.hierarchy import Hierarchy


class _Record(NamedTuple):
    density: int
    context: int
    held: IntVector
    values: Vector
    """(held,): the normal's mean."""
    precision: Matrix
    """(held, held)."""
    position: Vector
    """(dimension,): working space."""


class _Context(Packed):
    def __init__(self, density: Density, record: _Record) -> None:
        self.inner = density.new_context()
        super().__init__(
            record._replace(context=self.inner.address, position=np.zeros(density.dimension))
        )


def log_density(context: IntPointer, position: Pointer, gradient: Pointer, flags: int) -> float:
    """log p(x, m) - (h - m)' P (h - m) / 2, for the held coordinates h and the others x."""
    density, inner, held, values, precision, given = unpack(context, _Record)
    for index in range(len(given)):
        given[index] = position[index]
    for row in range(len(held)):
        given[held[row]] = values[row]
    total = call(density, inner, given, gradient, flags)
    if total == -math.inf:
        return total
    for row in range(len(held)):
        pull = 0.0
        for column in range(len(held)):
            pull += precision[row, column] * (position[held[column]] - values[column])
        total -= 0.5 * pull * (position[held[row]] - values[row])
        if flags & GRADIENT:
            gradient[held[row]] = -pull
    return total


def with_held(density: Density, held: Mask, position: Floats, covariance: Floats) -> Density:
    """The density with the marked coordinates held as in `position`, and spread by a covariance."""
    record = _Record(
        density=density.address,
        context=0,
        held=np.flatnonzero(held),
        values=position[held],
        precision=np.ascontiguousarray(np.linalg.inv(covariance)),
        position=np.zeros(0),
    )
    return replace(
        density,
        address=address_of(log_density),
        new_context=lambda: _Context(density, record),
        hierarchy=_given(density.hierarchy, held, position),
        logits=tuple(index for index in density.logits if not held[index]),
    )


def _given(hierarchy: Hierarchy, held: Mask, position: Floats) -> Hierarchy:
    """The hierarchy in which held coordinates are constants, and neither parents nor children."""
    is_held = held[hierarchy.parents]
    constants = np.where(is_held, position[hierarchy.parents], 0.0)
    given = hierarchy._replace(
        location=hierarchy.location + (hierarchy.location_slopes * constants).sum(axis=1),
        location_slopes=np.where(is_held, 0.0, hierarchy.location_slopes),
        log_scale=hierarchy.log_scale + (hierarchy.log_scale_slopes * constants).sum(axis=1),
        log_scale_slopes=np.where(is_held, 0.0, hierarchy.log_scale_slopes),
    )
    return Hierarchy._make(array[~held[hierarchy.children]] for array in given)
