"""A gradient by differences, for searching a density that has none of its own."""

import math
from typing import NamedTuple

from epi_cli.arrays import IntPointer, Pointer
from epi_cli.compiler.native import address_of
from epi_cli.compiler.pointers import Packed, call, unpack
from epi_cli.likelihoods.density import GRADIENT, Density

_STEP = 1e-5


class _Record(NamedTuple):
    density: int
    context: int
    size: int


class _Context(Packed):
    def __init__(self, density: Density) -> None:
        self.inner = density.new_context()
        super().__init__(_Record(density.address, self.inner.address, density.dimension))


def log_density(context: IntPointer, position: Pointer, gradient: Pointer, flags: int) -> float:
    density, inner, size = unpack(context, _Record)
    plain = flags & ~GRADIENT
    value = call(density, inner, position, gradient, plain)
    for index in range(size if flags & GRADIENT and value > -math.inf else 0):
        middle = position[index]
        position[index] = middle + _STEP
        above = call(density, inner, position, gradient, plain)
        position[index] = middle - _STEP
        gradient[index] = (above - call(density, inner, position, gradient, plain)) / (2.0 * _STEP)
        position[index] = middle
        if not math.isfinite(gradient[index]):
            return -math.inf
    return value


def with_differences(density: Density) -> Density:
    return Density(address_of(log_density), density.dimension, lambda: _Context(density))
