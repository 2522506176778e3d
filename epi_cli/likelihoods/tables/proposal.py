"""A distribution of one step's tables that is near the true one, and whose probabilities are cheap.

A table is made from *offsets* z, one standard logistic number for each degree of freedom. Each fixes one
*pivot* cell, from the last to the first. The pivots are chosen so that the cell nearest to being empty
comes first: drawn later, it would often be left below 0.

Most pivots are their conditional centre plus z times their conditional scale, rounded. Those are the
moments of the normal in `saddlepoint.py`, and the logistic has heavier tails than that.

A pivot near 0 whose weight a is small is far from normal: it is mostly 0, and now and then large. It is
the whole part of a number with the distribution function (1 - exp(-rate x))^a, which is close to a gamma.
"""

import math
from typing import NamedTuple

import numpy as np

from epi_cli.arrays import Cube, IntVector, Matrix, Vector
from epi_cli.jit import helper
from epi_cli.likelihoods.tables.margins import Freedom
from epi_cli.likelihoods.tables.saddlepoint import (
    LEAST_WEIGHT,
    Saddlepoint,
    of_step,
    stacked_bases,
)

_SCALE_PER_SD = 0.6
_LEAST_SCALE = 0.15
"""However sure the normal is of a count, its neighbours are tried now and then."""
_SMALL_WEIGHT, _NEAR_ZERO = 4.0, 3.0
"""A pivot is skewed under this weight, if its centre is within so many standard deviations of 0."""
_TAIL = 30.0
"""From here on, 1 - exp(-x) is taken as 1."""
_LOWEST_OFFSET = -700.0


class Proposal(NamedTuple):
    freedoms: IntVector
    """(steps,): the degrees of freedom."""
    bases: Cube
    """(steps, most, cells): the cycles."""
    basis: Matrix
    """(most, cells): one step's cycles, each alone in passing its pivot. The rest is that step's too."""
    pivots: IntVector
    factor: Matrix
    """(most, most): the lower Cholesky factor of the pivots' precision."""
    whitened: Vector
    """(most,): working space."""
    weights: Vector
    """(cells,)."""
    tilts: Vector
    centre: Vector
    curvatures: Vector


class Conditional(NamedTuple):
    """One pivot's distribution, given the later ones."""

    mean: float
    scale: float
    rate: float
    """0 unless the pivot is skewed."""
    weight: float


def make_proposal(freedoms: list[Freedom]) -> Proposal:
    bases = stacked_bases(freedoms)
    _, most, cells = bases.shape
    return Proposal(
        freedoms=np.array([len(freedom.basis) for freedom in freedoms]),
        bases=bases,
        basis=np.zeros((most, cells)),
        pivots=np.zeros(most, np.int64),
        factor=np.zeros((most, most)),
        whitened=np.zeros(most),
        weights=np.zeros(cells),
        tilts=np.zeros(cells),
        centre=np.zeros(cells),
        curvatures=np.zeros(cells),
    )


@helper
def _factor(proposal: Proposal, size: int) -> None:
    """Set `factor` for the first so many cycles."""
    basis, factor = proposal.basis, proposal.factor
    for i in range(size):
        for j in range(i + 1):
            entry = 0.0
            for cell in range(basis.shape[1]):
                entry += basis[i, cell] * basis[j, cell] * proposal.curvatures[cell]
            for k in range(j):
                entry -= factor[i, k] * factor[j, k]
            factor[i, j] = math.sqrt(entry) if i == j else entry / factor[j, j]


@helper
def _nearest_to_empty(proposal: Proposal, size: int) -> tuple[int, int]:
    """One of the first `size` cycles, and its cell that is the fewest standard deviations from 0."""
    basis, factor, whitened = proposal.basis, proposal.factor, proposal.whitened
    best, least = (-1, -1), math.inf
    _factor(proposal, size)
    for cell in range(basis.shape[1]):
        variance, cycle = 0.0, -1
        for i in range(size):
            entry = basis[i, cell]
            cycle = i if entry else cycle
            for k in range(i):
                entry -= factor[i, k] * whitened[k]
            whitened[i] = entry / factor[i, i]
            variance += whitened[i] ** 2
        if cycle >= 0 and (best[0] < 0 or proposal.centre[cell] ** 2 < least * variance):
            best, least = (cycle, cell), proposal.centre[cell] ** 2 / variance
    return best


@helper
def arrange(proposal: Proposal, point: Saddlepoint, step: int, weights: Vector) -> None:
    """Make the proposal that of a step with these weights, whose centre the saddlepoint has found."""
    basis, size = proposal.basis, proposal.freedoms[step]
    for cell in range(len(weights)):
        proposal.weights[cell] = weights[cell] + point.has_support * of_step(
            point.is_free, step, cell
        )
        proposal.tilts[cell] = of_step(point.tilts, step, cell)
        x, a = of_step(point.centres, step, cell), proposal.weights[cell] + LEAST_WEIGHT
        proposal.centre[cell] = x
        proposal.curvatures[cell] = a / (x * (x + a)) if x > 0.0 else 0.0
        for k in range(size):
            basis[k, cell] = proposal.bases[step, k, cell]
    for k in range(size - 1, -1, -1):
        cycle, pivot = _nearest_to_empty(proposal, k + 1)
        proposal.pivots[k], sign = pivot, basis[cycle, pivot]
        for cell in range(len(weights)):
            basis[cycle, cell], basis[k, cell] = basis[k, cell], sign * basis[cycle, cell]
        for other in range(size):
            multiple = basis[other, pivot] * (other != k)
            for cell in range(len(weights)):
                basis[other, cell] -= multiple * basis[k, cell]
    _factor(proposal, size)


@helper
def conditional(proposal: Proposal, step: int, k: int, table: Vector) -> Conditional:
    """The distribution of pivot k, given the later pivots in `table`."""
    factor, pivots, centre = proposal.factor, proposal.pivots, proposal.centre
    x, a, precision, shift = centre[pivots[k]], proposal.weights[pivots[k]], factor[k, k] ** 2, 0.0
    for later in range(k + 1, proposal.freedoms[step]):
        shift -= factor[later, k] / factor[k, k] * (table[pivots[later]] - centre[pivots[later]])
    rate = 0.0
    if a < _SMALL_WEIGHT and x * factor[k, k] < _NEAR_ZERO:
        # The other cells' factors fall as exp(-slope x - bend x^2 / 2). The rate is their slope at about
        # the mean of a count that is not 0.
        bend = max(precision - proposal.curvatures[pivots[k]], 0.0)
        slope = math.log1p((a + LEAST_WEIGHT) / x) - shift * precision - bend * x
        rate = max(0.5 * (slope + math.sqrt(slope**2 + 2.8 * bend * (a + 1.0))), 1e-9)
        if a > 1.0:  # Keep the gamma's mean, by the harmonic number of a.
            rate *= (math.log(a + 0.5) + np.euler_gamma + 1 / (24 * (a + 0.5) ** 2)) / a
    return Conditional(x + shift, max(_SCALE_PER_SD / factor[k, k], _LEAST_SCALE), rate, a)


@helper
def least_offset(pivot: Conditional, count: float) -> float:
    """The offset from which a pivot has at least this count."""
    if not pivot.rate:
        return (count - 0.5 - pivot.mean) / pivot.scale
    if count == 0.0:
        return _LOWEST_OFFSET
    x = pivot.rate * count
    if x > _TAIL:
        return x - math.log(pivot.weight)
    log_base = math.log(-math.expm1(-x)) if x < 0.7 else math.log1p(-math.exp(-x))
    return pivot.weight * log_base - math.log(-math.expm1(pivot.weight * log_base))


@helper
def count_at(pivot: Conditional, offset: float) -> float:
    """The inverse of `least_offset`."""
    if not pivot.rate:
        return float(np.rint(pivot.mean + pivot.scale * offset))
    x = offset + math.log(pivot.weight)
    if x <= _TAIL:
        x = -math.log(-math.expm1(-math.log1p(math.exp(-offset)) / pivot.weight))
    return float(np.floor(abs(x) / pivot.rate))
