"""A log density over the real numbers, as samplers see it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from epi_cli.arrays import Floats, Matrix, Vector
from epi_cli.compiler.native import kernel
from epi_cli.compiler.pointers import Packed, call

# Flags for the last argument of a log density.
VALUE = 0
GRADIENT = 1
WITHOUT_JACOBIAN = 2
REFRESH = 4
"""First move any hidden variables, by a step that leaves their conditional distribution as it is."""
REPORT = 8
"""Also fill the likelihood's `path`."""


@dataclass(frozen=True)
class Density:
    address: int
    """Of `log_density(context, position, gradient, flags)`.

    It returns -inf, and never NaN, where the density or a gradient asked for is not finite.
    """
    dimension: int
    new_context: Callable[[], Packed]
    """A context is also working memory, so each thread needs its own."""
    hidden: Callable[[Packed], dict[str, NDArray[Any]]] = lambda _context: {}
    """The arrays in a context that are part of a chain's state. `random` is a stream's."""

    def evaluate(
        self, positions: Floats, flags: int = GRADIENT, context: Packed | None = None
    ) -> tuple[Floats, Floats]:
        """The log density and its gradient at each row of `positions`."""
        context = context or self.new_context()
        return evaluate_at(self.address, context.address, positions, flags)


def evaluate_at(
    density: int, context: int, positions: Floats, flags: int = GRADIENT
) -> tuple[Floats, Floats]:
    positions = np.array(positions, dtype=np.float64, ndmin=2, order="C")
    values, gradients = np.empty(len(positions)), np.zeros_like(positions)
    _evaluate(density, context, positions, flags, values, gradients)
    return values, gradients


@kernel
def _evaluate(
    density: int, context: int, positions: Matrix, flags: int, values: Vector, gradients: Matrix
) -> None:
    for row in range(len(positions)):
        values[row] = call(density, context, positions[row], gradients[row], flags)
