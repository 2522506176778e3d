"""A gradient by central differences, for optimising a density that has none of its own."""

import math
from typing import NamedTuple

from epi_cli.arrays import IntPointer, Pointer
from epi_cli.compiler.native import address_of
from epi_cli.compiler.pointers import Packed, call, unpack
from epi_cli.density.density import GRADIENT, Density

_STEP = 1e-5


class _Record(NamedTuple):
    density: int
    context: int
    size: int


class _Context(Packed):
    def __init__(self, density: Density) -> None:
        self.inner = density.new_context()
        super().__init__(
            _Record(density=density.address, context=self.inner.address, size=density.dimension)
        )


def log_density(context: IntPointer, position: Pointer, gradient: Pointer, flags: int) -> float:
    """The inner density f, with the gradient (f(x + h) - f(x - h)) / 2h in each coordinate."""
    density, inner, size = unpack(context, _Record)
    value_only = flags & ~GRADIENT
    value = call(density, inner, position, gradient, value_only)
    if not (flags & GRADIENT and value > -math.inf):
        return value
    for index in range(size):
        middle = position[index]
        position[index] = middle + _STEP
        above = call(density, inner, position, gradient, value_only)
        position[index] = middle - _STEP
        below = call(density, inner, position, gradient, value_only)
        position[index] = middle
        gradient[index] = (above - below) / (2.0 * _STEP)
        if not math.isfinite(gradient[index]):
            return -math.inf
    return value


def with_finite_differences(density: Density) -> Density:
    """The same density with a gradient, which costs two evaluations for each coordinate."""
    return Density(address_of(log_density), density.dimension, lambda: _Context(density))
