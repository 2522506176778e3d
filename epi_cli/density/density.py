"""A log density over the real numbers, as samplers and optimisers see it.

A density is a compiled function of (context, position, gradient, flags). The *context* is the address
of its data and working memory (see `compiler/pointers.py`). `position` and `gradient` both have the
shape (dimension,). The flags are below, and can be combined with `|`.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from epi_cli.arrays import Floats, Matrix, Vector
from epi_cli.compiler.native import address_of, kernel
from epi_cli.compiler.pointers import Context, Packed, call
from epi_cli.density.hierarchy import NO_HIERARCHY, Hierarchy

# Flags for the last argument of a log density.
VALUE = 0
"""Return the log density, and do nothing else. The gradient's array is not touched."""
GRADIENT = 1
"""Also write the gradient."""
WITHOUT_JACOBIAN = 2
"""Leave out the Jacobian of the map to the real numbers, as a posterior mode must."""
REFRESH = 4
"""First update any latent variables, by an MCMC step that keeps their conditional distribution."""
REPORT = 8
"""Also fill the likelihood's `path`."""
FOLLOW = 16
"""Carry the latent variables along from where they were last drawn or carried, or return -inf to refuse.

A density with latent variables may give only an approximation to their marginal. A sampler then makes
a move that is reversible under that, and keeps it only if this call does not refuse it.
"""
HOLD = 32
"""Until the next `REFRESH`, hold a part of the latent variables, for a closer approximation."""


@dataclass(frozen=True)
class Density:
    """The address of a compiled log density, and how to make the contexts that it needs."""

    address: int
    """The address of `log_density(context, position, gradient, flags)`.

    It returns -inf, and never NaN, where the density or a gradient asked for is not finite.
    """
    dimension: int
    new_context: Callable[[], Packed]
    """A context is also working memory, so each thread needs its own."""
    hidden: Callable[[Packed], dict[str, NDArray[Any]]] = lambda _context: {}
    """Finds a context's latent variables, by name, which a checkpoint must save with the chain.

    One called `random` is the state of the random stream that updates them. One called
    `is_marginal` holds 1 while the density approximates their marginal (see `FOLLOW`). A sampler may
    set it to 0, to have the density given their current values.
    """
    hierarchy: Hierarchy = NO_HIERARCHY
    logits: tuple[int, ...] = ()
    """The coordinates that are the logit of something whose density is cut off at two bounds."""
    contrasts: tuple[tuple[int, int, int], ...] = ()
    """Sums and differences of coordinates that are better to move in (`samplers/coordinates`)."""
    swaps: tuple[tuple[int, int, int], ...] = ()
    """Two runs of those that may trade places: where each begins, and their length (`samplers/leaps`)."""

    _spare: list[Packed] = field(default_factory=list, init=False, repr=False, compare=False)

    @contextmanager
    def borrowed_context(self) -> Iterator[Packed]:
        """A context for this block. A new one can take longer to make than a search, so they are reused.

        One with latent variables remembers its past, and never is.
        """
        try:
            context = self._spare.pop()
        except IndexError:
            context = self.new_context()
        yield context
        if not self.hidden(context):
            self._spare.append(context)

    def evaluate(
        self, positions: Floats, flags: int = GRADIENT, context: Packed | None = None
    ) -> tuple[Floats, Floats]:
        """The log density and its gradient at each row of `positions`.

        The results have the shapes (rows,) and (rows, dimension). A single position counts as one row.
        """
        with nullcontext(context) if context else self.borrowed_context() as chosen:
            return evaluate_at(self.address, chosen.address, positions, flags)


def evaluate_at(
    density: int, context: int, positions: Floats, flags: int = GRADIENT
) -> tuple[Floats, Floats]:
    """The same as `Density.evaluate`, from the addresses of a density and its context."""
    positions = np.array(positions, dtype=np.float64, ndmin=2, order="C")
    values, gradients = np.empty(len(positions)), np.zeros_like(positions)
    _evaluate(density, context, positions, flags, values, gradients)
    return values, gradients


@kernel
def _evaluate(
    density: int, context: int, positions: Matrix, flags: int, values: Vector, gradients: Matrix
) -> None:
    """Fill `values` (rows,) and `gradients` (rows, dimension) from `positions` (rows, dimension)."""
    for row in range(len(positions)):
        values[row] = call(density, context, positions[row], gradients[row], flags)


class BoundDensity(NamedTuple):
    """A log density with the context that one chain has to itself."""

    address: int
    context: int


def bound_to(log_density: Callable[..., float], new_record: Callable[[], Any]) -> BoundDensity:
    """A log density with a new record as its context. The result keeps that record alive."""
    return BoundDensity(address_of(log_density), Context(new_record))
