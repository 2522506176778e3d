"""Quasi-random levels for a group of particles, from which their counts follow by inversion.

In draw j, particle i gets the fractional part of shift_j + i * stride_j. The shifts are random, so each
particle by itself has independent uniform levels, and the filter stays unbiased. Together the particles
cover the levels far more evenly than chance would, which lowers its variance.

Two draws whose strides are nearly alike have their levels tied together, which adds a variance that more
particles do not lower. So the strides are random too, over most numbers but those near simple fractions,
and every `BLOCK` particles have their own. Such ties then add little more than chance would.

A level u is folded to |2 u - 1|, which is uniform too, and has no jump where u wraps round.
"""

from statistics import NormalDist

import numpy as np
from numpy.polynomial import Chebyshev
from numpy.polynomial.chebyshev import cheb2poly
from numpy.typing import NDArray

from epi_cli.arrays import Floats, IntVector, Vector
from epi_cli.compiler.lane_bits import lattice
from epi_cli.compiler.lane_math import positive_log
from epi_cli.compiler.lanes import WIDTH, Lanes, absolute, repeated, store
from epi_cli.jit import helper
from epi_cli.rng.variates import scrambled

# The entries of a lattice's state: the stop's seed, the draws so far, and the group's first particle.
SEED, DRAWN, FIRST = range(3)
BLOCK = 1024

_OFFSET, _DEEPEST = 16.0, 36.0
_LOW_BITS = np.uint64(52)


def _good_strides() -> NDArray[np.uint64]:
    """Values for a stride's top 12 bits, such that h strides are over 0.05 / h from a whole number."""
    tops, multiples = np.arange(4096, dtype=np.uint64), np.arange(1, 17)[:, None]
    turns = multiples * (tops + 0.5) / 4096
    is_good = (multiples * np.abs(turns - np.rint(turns)) > 0.05).all(axis=0)
    return np.resize(tops[is_good], 4096) << _LOW_BITS


_STRIDES = _good_strides()


@helper
def fill_levels(state: IntVector, levels: Vector, count: int) -> None:
    """Fill `levels` for the next draw. They are strictly between 0 and 1."""
    state[DRAWN] += 1
    number = 2 * state[DRAWN] + (state[FIRST] // BLOCK << 40)
    word = scrambled(state[SEED], number)
    stride = _STRIDES[word >> _LOW_BITS] | (word & np.uint64(2**52 - 1))
    start = scrambled(state[SEED], number + 1) + np.uint64(state[FIRST]) * stride
    for at in range(0, count, WIDTH):
        store(levels, at, absolute(2.0 * lattice(start + np.uint64(at) * stride, stride) - 1.0))


def _quantile_polynomial() -> tuple[Floats, float, float]:
    """The coefficients of z / (2 u - 1) in s, and the shift and scale that give s: see below."""

    def ratio(inverses: Floats) -> Floats:
        depths = 1 / inverses - _OFFSET
        spreads = np.sqrt(-np.expm1(-depths))
        tails = np.exp(-depths) / (2 + 2 * spreads)
        return np.asarray(-np.vectorize(NormalDist().inv_cdf)(tails) / spreads)

    series = Chebyshev.interpolate(ratio, 27, [1 / (_OFFSET + _DEEPEST), 1 / _OFFSET])
    return np.asarray(cheb2poly(series.coef), np.float64), *series.mapparms()


_COEFFICIENTS, _SHIFT, _SCALE = _quantile_polynomial()


@helper
def normal_quantile(u: Lanes) -> Lanes:
    """The standard normal's quantile z at levels from 2^-53 to 1 - 2^-53, to within 1e-11.

    As in Giles (2011), z / (2 u - 1) is smooth in the depth w = -log(4 u (1 - u)). Here one polynomial
    in s = shift + scale / (w + 16) covers all depths, so no lane branches.
    """
    s = _SHIFT + _SCALE / (_OFFSET - positive_log(4.0 * u * (1.0 - u)))
    s2, total = s * s, repeated(0.0)
    s4 = s2 * s2
    for k in range(len(_COEFFICIENTS) - 4, -1, -4):
        low = _COEFFICIENTS[k] + s * _COEFFICIENTS[k + 1]
        total = total * s4 + (low + s2 * (_COEFFICIENTS[k + 2] + s * _COEFFICIENTS[k + 3]))
    return (2.0 * u - 1.0) * total
