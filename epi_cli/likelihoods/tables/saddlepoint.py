"""The saddlepoint approximation to the sum over all tables with given margins.

The tables of one step are x + N'y, where x is any one of them, each row of N is a cycle, and y is
whole. The sum is of the product of the cells' factors (a)_x / x! (see `moves.py`). Each factor is
a negative binomial probability apart from a term that the margins fix, so the sum is the chance that
independent negative binomials have those margins. Its saddlepoint approximation (Daniels 1954) is

    log sum = sum(h + log(w) / 2 + g) - log(det H) / 2 + constant
    h = x log(1 + a / x) + a log(1 + x / a),  w = a / (x (x + a)),  H = N diag(w) N'

at the *centre*: the real table x that maximises sum(h). The tables are roughly normal about it, and
H is the precision of their y.

Without g, it would share the error of Stirling's formula, which is without bound as a or x goes to 0.
With r = 1 - a cell's leverage, and Gosper's c(z) = log(1 + 1 / (6 z)) / 2 for that error,

    g = r (c((a + x) / r) - c(a / r) - c(x / r))

That is right for a cell that the margins all but fix, and for cells that share out one fixed total.

`importance.py` corrects what is left, so the approximation decides only how well a fit mixes.

Given a support (`support.py`), each open cell has 1 more weight, and its h gains its tilt times x.

The steps are worked on in *blocks* of `WIDTH`, one in each lane, so every array ends with that axis.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from epi_cli.arrays import Cube, Floats, Integers, IntVector, Matrix
from epi_cli.compiler.lane_bits import mask
from epi_cli.compiler.lane_math import ALL, larger, lesser, log1p, positive_log
from epi_cli.compiler.lanes import (
    WIDTH,
    Lanes,
    absolute,
    less,
    load,
    only_first,
    padded,
    repeated,
    sqrt,
    store,
    total,
    where,
)
from epi_cli.jit import helper
from epi_cli.likelihoods.parts.lane_densities import log_rising_factorials
from epi_cli.likelihoods.tables.margins import Freedom

MAX_ITERATIONS = 200
TOLERANCE = 1e-3
"""Newton's method ends on a step that moves no cell by more than this share, which leaves 1e-6."""
ROUNDING = 1e-15
"""The share of a curvature under which what is left of it in the factoring is only rounding."""
LEAST_WEIGHT = 1e-3
"""Without a support, this is added to each weight, so that a cell that is never used keeps a centre."""


class Saddlepoint(NamedTuple):
    """Below, `most` is the greatest number of degrees of freedom of any step's tables."""

    bases: Cube
    """(blocks, most * cells, WIDTH): N, with rows of 0 where a step has fewer cycles."""
    is_padding: Cube
    """(blocks, most, WIDTH): 1 for each of those rows."""
    is_free: Cube
    """(blocks, cells, WIDTH): whether the margins leave a cell open."""
    interiors: Cube
    """(blocks, cells, WIDTH): a real table in which every open cell is above 0, to search from."""
    centres: Cube
    """(blocks, cells, WIDTH): the centres last found, from which the next search starts."""
    has_support: int
    tilts: Cube
    """(blocks, cells, WIDTH)."""
    members: Cube
    """(blocks, compartments, WIDTH): the sums of the tables' rows."""
    row_ends: IntVector
    """One past each compartment's last cell."""
    constant: float
    """The terms of the log probability that only the margins decide."""
    weights: Matrix
    """(cells, WIDTH): a, for one block. This and the rest are working space."""
    weights_bar: Matrix
    curvatures: Matrix
    """w."""
    by_cell: Matrix
    by_log_curvature: Matrix
    by_cycle: Matrix
    """(most, WIDTH)."""
    factor: Cube
    """(most, most, WIDTH): the lower Cholesky factor L of H, with the reciprocals of its diagonal."""
    coupling: Cube
    whitened: Cube
    """(cells, most, WIDTH)."""


def _in_blocks(by_step: NDArray[Any]) -> Floats:
    """From (steps, size) to (blocks, size, WIDTH). The last step fills the last block."""
    steps = np.minimum(np.arange(padded(len(by_step))), len(by_step) - 1)
    blocks = by_step[steps.reshape(-1, WIDTH)].transpose(0, 2, 1)
    return np.ascontiguousarray(blocks, dtype=np.float64)


def stacked_bases(freedoms: list[Freedom]) -> Floats:
    """(steps, most, cells): each step's cycles, and then rows of 0."""
    most = max(len(freedom.basis) for freedom in freedoms)
    return np.array(
        [np.pad(each.basis, ((0, most - len(each.basis)), (0, 0))) for each in freedoms]
    )


def make_saddlepoint(freedoms: list[Freedom], row_ends: Integers, has_support: bool) -> Saddlepoint:
    from scipy.special import gammaln

    bases, interiors = stacked_bases(freedoms), np.array([each.interior for each in freedoms])
    (steps, most, cells), is_free = bases.shape, bases.any(axis=1)
    members = np.add.reduceat(interiors, np.append(0, row_ends[:-1]), axis=1).round()
    return Saddlepoint(
        bases=_in_blocks(bases.reshape(steps, most * cells)),
        is_padding=_in_blocks(~np.asarray(bases.any(axis=2))),
        is_free=_in_blocks(np.asarray(is_free)),
        interiors=_in_blocks(interiors),
        centres=_in_blocks(interiors),
        has_support=int(has_support),
        tilts=_in_blocks(np.zeros_like(interiors)),
        members=_in_blocks(members),
        row_ends=row_ends,
        constant=float(gammaln(members + 1).sum() - gammaln(interiors[~is_free] + 1).sum()),
        weights=np.zeros((cells, WIDTH)),
        weights_bar=np.zeros((cells, WIDTH)),
        curvatures=np.zeros((cells, WIDTH)),
        by_cell=np.zeros((cells, WIDTH)),
        by_log_curvature=np.zeros((cells, WIDTH)),
        by_cycle=np.zeros((most, WIDTH)),
        factor=np.zeros((most, most, WIDTH)),
        coupling=np.zeros((most, most, WIDTH)),
        whitened=np.zeros((cells, most, WIDTH)),
    )


@helper
def _at(array: Matrix, row: int) -> Lanes:
    return load(array, row * WIDTH)


@helper
def _set(array: Matrix, row: int, value: Lanes) -> None:
    store(array, row * WIDTH, value)


@helper
def _open_centre(point: Saddlepoint, block: int, cell: int) -> Lanes:
    """A cell's centre, or 1 where the margins fix it, so that it can be divided by."""
    return where(_at(point.is_free[block], cell), _at(point.centres[block], cell), 1.0)


@helper
def _factor(point: Saddlepoint, block: int) -> None:
    """Set `curvatures` and `factor` from the block's centres."""
    basis, factor, cells = point.bases[block], point.factor, len(point.weights)
    for cell in range(cells):
        x, a = _open_centre(point, block, cell), _at(point.weights, cell)
        _set(point.curvatures, cell, a / (x * (x + a)))
    for i in range(len(factor)):
        for j in range(i + 1):
            entry = repeated(0.0)
            for cell in range(cells):
                product = _at(basis, i * cells + cell) * _at(basis, j * cells + cell)
                entry += product * _at(point.curvatures, cell)
            least = ROUNDING * entry + _at(point.is_padding[block], i)
            for k in range(j):
                entry -= _at(factor[i], k) * _at(factor[j], k)
            if i == j:
                _set(factor[i], i, 1.0 / sqrt(larger(entry, least)))
            else:
                _set(factor[i], j, entry * _at(factor[j], j))


@helper
def _project(point: Saddlepoint, block: int) -> None:
    """Replace `by_cell` with N' H^-1 N by_cell."""
    basis, factor, size = point.bases[block], point.factor, len(point.factor)
    by_cell, by_cycle, cells = point.by_cell, point.by_cycle, len(point.by_cell)
    for i in range(size):
        entry = repeated(0.0)
        for cell in range(cells):
            entry += _at(basis, i * cells + cell) * _at(by_cell, cell)
        for k in range(i):
            entry -= _at(factor[i], k) * _at(by_cycle, k)
        _set(by_cycle, i, entry * _at(factor[i], i))
    for i in range(size - 1, -1, -1):
        entry = _at(by_cycle, i)
        for k in range(i + 1, size):
            entry -= _at(factor[k], i) * _at(by_cycle, k)
        _set(by_cycle, i, entry * _at(factor[i], i))
    for cell in range(cells):
        entry = repeated(0.0)
        for i in range(size):
            entry += _at(basis, i * cells + cell) * _at(by_cycle, i)
        _set(by_cell, cell, entry)


@helper
def reset_centres(point: Saddlepoint) -> None:
    """Forget the last search, so that the next does not depend on it even in its last digits."""
    for block in range(len(point.centres)):
        for cell in range(len(point.weights)):
            _set(point.centres[block], cell, _at(point.interiors[block], cell))


@helper
def of_step(array: Cube, step: int, cell: int) -> float:
    """One step's entry of an array (blocks, cells, WIDTH)."""
    return float(array[step // WIDTH, cell, step % WIDTH])


@helper
def _find_centres(point: Saddlepoint, block: int) -> bool:
    """Set the block's `centres` and `factor` by Newton's method. Return whether all converged."""
    centres, move, is_settled = point.centres[block], point.by_cell, False
    for _ in range(MAX_ITERATIONS):
        _factor(point, block)
        if is_settled:
            return True
        for cell in range(len(move)):
            if mask(_at(point.is_free[block], cell)):
                slope = log1p(_at(point.weights, cell) / _open_centre(point, block, cell))
                _set(move, cell, slope + _at(point.tilts[block], cell))
        _project(point, block)
        fall = largest = repeated(0.0)
        for cell in range(len(move)):
            share = _at(move, cell) / _open_centre(point, block, cell)
            if mask(less(absolute(share), math.inf)) != ALL:
                return False
            fall, largest = larger(fall, -share), larger(largest, absolute(share))
        # A cell whose weight is small is at about a / slope, and 1 / (1 + fall) takes it right there.
        length = where(less(fall, 0.3), 1.0, 1.0 / (1.0 + fall))
        for cell in range(len(move)):
            _set(centres, cell, _at(centres, cell) + length * _at(move, cell))
        is_settled = mask(less(largest, TOLERANCE)) == ALL
    return False


@helper
def _leverage(point: Saddlepoint, block: int, cell: int) -> Lanes:
    """l = w n' H^-1 n, for the cell's column n of N: the share of its variance that the margins leave.

    It also sets the cell's row of `whitened` to v = sqrt(w) L^-1 n, so that l = v'v.
    """
    factor, whitened, leverage = point.factor, point.whitened[cell], repeated(0.0)
    root = sqrt(_at(point.curvatures, cell))
    for i in range(len(factor)):
        entry = root * _at(point.bases[block], i * len(point.weights) + cell)
        for k in range(i):
            entry -= _at(factor[i], k) * _at(whitened, k)
        entry = entry * _at(factor[i], i)
        _set(whitened, i, entry)
        leverage += entry * entry
    return lesser(leverage, 1.0)


@helper
def _correction(r: Lanes, a: Lanes, x: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """g for one cell, and its derivatives by r, a and x."""
    gap = r * (1 / 6)
    by_sum, by_a, by_x = gap / (a + x + gap), gap / (a + gap), gap / (x + gap)
    log_ratio = positive_log(a * x * (a + x + gap) / ((a + x) * (a + gap) * (x + gap)))
    shared = by_sum / (a + x)
    return (
        0.5 * r * log_ratio,
        0.5 * (log_ratio + by_sum - by_a - by_x),
        0.5 * r * (by_a / a - shared),
        0.5 * r * (by_x / x - shared),
    )


@helper
def _log_fixed_terms(point: Saddlepoint, block: int) -> Lanes:
    """The exact factors of the cells that the margins fix, over the divisor. It sets `weights_bar`."""
    terms, first = repeated(0.0), 0
    for row, end in enumerate(point.row_ends):
        weight = repeated(0.0)
        for cell in range(first, end):
            weight += _at(point.weights, cell)
        divisor, by_weight = log_rising_factorials(weight, _at(point.members[block], row))
        terms -= divisor
        for cell in range(first, end):
            is_free, slope = _at(point.is_free[block], cell), -by_weight
            if mask(is_free) != ALL:
                a, x = _at(point.weights, cell), _at(point.centres[block], cell)
                term, by_a = log_rising_factorials(a, x)
                terms += where(is_free, 0.0, term)
                slope += where(is_free, 0.0, by_a)
            _set(point.weights_bar, cell, slope)
        first = end
    return terms


@helper
def _log_first_members(point: Saddlepoint, block: int) -> Lanes:
    """Given a support, the factor a of each open cell, whose weight it then raises by 1."""
    terms = repeated(0.0)
    for cell in range(len(point.weights)):
        is_free, a = _at(point.is_free[block], cell), _at(point.weights, cell)
        terms += is_free * positive_log(a)
        _set(point.weights_bar, cell, _at(point.weights_bar, cell) + is_free / a)
        _set(point.weights, cell, a + is_free)
    return terms


@helper
def _log_open_terms(point: Saddlepoint, block: int) -> Lanes:
    """The approximate log sum over the open cells, straight after `_find_centres`.

    It adds their weights' direct effects to `weights_bar`, and leaves the rest for `_add_other_effects`.
    """
    size, terms = len(point.factor), repeated(0.0)
    for i in range(size):
        terms += positive_log(_at(point.factor[i], i))
        for j in range(size):
            _set(point.coupling[i], j, repeated(0.0))
    for cell in range(len(point.weights)):
        is_free, whitened = _at(point.is_free[block], cell), point.whitened[cell]
        if not mask(is_free):
            continue
        x, a = _open_centre(point, block, cell), _at(point.weights, cell)
        leverage = _leverage(point, block, cell)
        g, g_by_r, g_by_a, g_by_x = _correction(1.0 - leverage, a, x)
        h_by_a = log1p(x / a)
        h = x * (log1p(a / x) + _at(point.tilts[block], cell)) + a * h_by_a
        terms += is_free * (h + 0.5 * positive_log(_at(point.curvatures, cell)) + g)
        _set(point.weights_bar, cell, _at(point.weights_bar, cell) + is_free * (h_by_a + g_by_a))
        _set(point.by_cell, cell, g_by_x)
        _set(point.by_log_curvature, cell, 0.5 * (1.0 - leverage) - leverage * g_by_r)
        for i in range(size):
            for j in range(size):
                added = g_by_r * _at(whitened, i) * _at(whitened, j)
                _set(point.coupling[i], j, _at(point.coupling[i], j) + added)
    return terms


@helper
def _add_other_effects(point: Saddlepoint, block: int) -> None:
    """Add to `weights_bar` what acts through w, and through the centre.

    With G = the sum of (dg/dr) v v' over cells, the derivative by a cell's log w is

        W = r / 2 - l dg/dr + v' G v

    and if y holds the derivatives by the centre, its movement adds (N' H^-1 N y) / (x + a).
    """
    weights_bar, by_cell, size = point.weights_bar, point.by_cell, len(point.factor)
    for cell in range(len(weights_bar)):
        is_free, whitened = _at(point.is_free[block], cell), point.whitened[cell]
        if not mask(is_free):
            continue
        x, a = _open_centre(point, block, cell), _at(point.weights, cell)
        by_log_w = _at(point.by_log_curvature, cell)
        for i in range(size):
            for j in range(size):
                by_log_w += _at(whitened, i) * _at(point.coupling[i], j) * _at(whitened, j)
        _set(weights_bar, cell, _at(weights_bar, cell) + is_free * by_log_w * x / (a * (x + a)))
        _set(by_cell, cell, _at(by_cell, cell) - by_log_w * (1.0 / x + 1.0 / (x + a)))
    _project(point, block)
    for cell in range(len(weights_bar)):
        size_of_cell = _at(point.centres[block], cell) + _at(point.weights, cell)
        _set(weights_bar, cell, _at(weights_bar, cell) + _at(by_cell, cell) / size_of_cell)


@helper
def approximate(
    point: Saddlepoint, weights: Matrix, weights_bar: Matrix, needs_gradient: bool
) -> float:
    """The approximate log probability of all the steps' margins, or -inf if a centre is not found.

    `weights` is (steps, cells), and so is `weights_bar`, which it may set to the gradient.
    """
    log_probability, (steps, cells) = point.constant, weights.shape
    for block in range(len(point.centres)):
        first = block * WIDTH
        for lane in range(WIDTH):
            for cell in range(cells):
                weight = weights[min(first + lane, steps - 1), cell]
                point.weights[cell, lane] = weight + (0.0 if point.has_support else LEAST_WEIGHT)
        terms = _log_fixed_terms(point, block)
        if point.has_support:
            terms += _log_first_members(point, block)
        if not _find_centres(point, block):
            reset_centres(point)
            return -math.inf
        terms += _log_open_terms(point, block)
        log_probability += total(only_first(terms, steps - first))
        if needs_gradient:
            _add_other_effects(point, block)
            for lane in range(min(WIDTH, steps - first)):
                for cell in range(cells):
                    weights_bar[first + lane, cell] = point.weights_bar[cell, lane]
    return float(log_probability if math.isfinite(log_probability) else -math.inf)
