"""The saddlepoint approximation to the sum over all tables with given margins.

The tables of one step are x + N'y, where x is any one of them, each row of N is a cycle, and y is
whole. The sum is of the product of the cells' factors (a)_x / x! (see `table_moves.py`). Each factor is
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
`table_importance.py` corrects what is left, so the approximation decides only how well a fit mixes.
"""

import math
from typing import NamedTuple

from epi_cli.arrays import Cube, IntMatrix, IntVector, Matrix, Vector
from epi_cli.jit import helper
from epi_cli.likelihoods.parts.table_moves import log_cell_factor

MAX_ITERATIONS = 200
TOLERANCE = 1e-3
"""Newton's method ends on a step that moves no cell by more than this share, which leaves 1e-6."""


class Saddlepoint(NamedTuple):
    """Below, `most` is the greatest number of degrees of freedom of any step's tables."""

    freedoms: IntVector
    """(steps,): the degrees of freedom."""
    bases: Cube
    """(steps, most, cells): N. Row k has a 1 in the cell `pivots[step, k]`, where other rows have 0."""
    pivots: IntMatrix
    is_free: IntMatrix
    """(steps, cells): whether the margins leave a cell open."""
    interiors: Matrix
    """(steps, cells): a real table in which every open cell is above 0, to search from."""
    centres: Matrix
    """(steps, cells): the centres last found, from which the next search starts."""
    factors: Cube
    """(steps, most, most): the lower Cholesky factor L of H, at those centres."""
    curvatures: Vector
    """(cells,): w. This and the rest are working space."""
    by_cell: Vector
    by_cycle: Vector
    by_log_curvature: Vector
    whitened: Matrix
    """(cells, most)."""
    coupling: Matrix
    """(most, most)."""


@helper
def _factor(point: Saddlepoint, step: int) -> None:
    """Set the step's `factors` from `curvatures`."""
    basis, factor = point.bases[step], point.factors[step]
    for i in range(point.freedoms[step]):
        for j in range(i + 1):
            entry = 0.0
            for cell in range(basis.shape[1]):
                entry += basis[i, cell] * basis[j, cell] * point.curvatures[cell]
            for k in range(j):
                entry -= factor[i, k] * factor[j, k]
            factor[i, j] = math.sqrt(entry) if i == j else entry / factor[j, j]


@helper
def _project(point: Saddlepoint, step: int) -> None:
    """Replace `by_cell` with N' H^-1 N by_cell."""
    basis, factor, size = point.bases[step], point.factors[step], point.freedoms[step]
    by_cell, by_cycle = point.by_cell, point.by_cycle
    for i in range(size):
        entry = 0.0
        for cell in range(len(by_cell)):
            entry += basis[i, cell] * by_cell[cell]
        for k in range(i):
            entry -= factor[i, k] * by_cycle[k]
        by_cycle[i] = entry / factor[i, i]
    for cell in range(len(by_cell)):
        by_cell[cell] = 0.0
    for i in range(size - 1, -1, -1):
        for k in range(i + 1, size):
            by_cycle[i] -= factor[k, i] * by_cycle[k]
        by_cycle[i] /= factor[i, i]
        for cell in range(len(by_cell)):
            by_cell[cell] += basis[i, cell] * by_cycle[i]


@helper
def _set_curvatures(point: Saddlepoint, step: int, weights: Vector) -> None:
    for cell in range(len(weights)):
        x, a = point.centres[step, cell], weights[cell]
        point.curvatures[cell] = a / (x * (x + a)) if point.is_free[step, cell] else 0.0


@helper
def reset_centre(point: Saddlepoint, step: int) -> None:
    """Forget the last search, so that the next does not depend on it even in its last digits."""
    for cell in range(point.centres.shape[1]):
        point.centres[step, cell] = point.interiors[step, cell]


@helper
def find_centre(point: Saddlepoint, step: int, weights: Vector) -> bool:
    """Set the step's `centres` and `factors` by Newton's method. Return whether it converged."""
    centre, is_free, move = point.centres[step], point.is_free[step], point.by_cell
    for _ in range(MAX_ITERATIONS):
        _set_curvatures(point, step, weights)
        _factor(point, step)
        for cell in range(len(centre)):
            move[cell] = math.log1p(weights[cell] / centre[cell]) if is_free[cell] else 0.0
        _project(point, step)
        fall = rise = 0.0
        for cell in range(len(centre)):
            if is_free[cell]:
                share = move[cell] / centre[cell]
                if not math.isfinite(share):
                    reset_centre(point, step)
                    return False
                fall, rise = max(fall, -share), max(rise, share)
        # A cell whose weight is small is at about a / slope, and 1 / (1 + fall) takes it right there.
        length = 1.0 if fall < 0.3 else 1.0 / (1.0 + fall)
        for cell in range(len(centre)):
            centre[cell] += length * move[cell]
        if max(fall, rise) < TOLERANCE:
            _set_curvatures(point, step, weights)
            _factor(point, step)
            return True
    reset_centre(point, step)
    return False


@helper
def _leverage(point: Saddlepoint, step: int, cell: int) -> float:
    """l = w n' H^-1 n, for the cell's column n of N: the share of its variance that the margins leave.

    It also sets the cell's row of `whitened` to v = sqrt(w) L^-1 n, so that l = v'v.
    """
    factor, whitened, total = point.factors[step], point.whitened[cell], 0.0
    root = math.sqrt(point.curvatures[cell])
    for i in range(point.freedoms[step]):
        entry = root * point.bases[step, i, cell]
        for k in range(i):
            entry -= factor[i, k] * whitened[k]
        whitened[i] = entry / factor[i, i]
        total += whitened[i] * whitened[i]
    return total


@helper
def _correction(r: float, a: float, x: float) -> tuple[float, float, float, float]:
    """g for one cell, and its derivatives by r, a and x."""
    gap = r / 6.0
    by_sum, by_a, by_x = gap / (a + x + gap), gap / (a + gap), gap / (x + gap)
    log_ratio = math.log(a * x * (a + x + gap) / ((a + x) * (a + gap) * (x + gap)))
    return (
        0.5 * r * log_ratio,
        0.5 * (log_ratio + by_sum - by_a - by_x),
        0.5 * r * (by_a / a - by_sum / (a + x)),
        0.5 * r * (by_x / x - by_sum / (a + x)),
    )


@helper
def log_sum(point: Saddlepoint, step: int, weights: Vector, weights_bar: Vector) -> float:
    """The approximate log sum, straight after `find_centre`. Its gradient is added to `weights_bar`.

    A cell that the margins fix has its exact factor. The others' weights act directly, through w, and
    through the centre. With G = the sum of (dg/dr) v v' over cells, the derivative by a cell's log w is

        W = r / 2 - l dg/dr + v' G v

    and if y holds the derivatives by the centre, its movement adds (N' H^-1 N y) / (x + a).
    """
    centre, is_free, size = point.centres[step], point.is_free[step], point.freedoms[step]
    coupling, whitened, total = point.coupling, point.whitened, 0.0
    for i in range(size):
        total -= math.log(point.factors[step, i, i])
        for j in range(size):
            coupling[i, j] = 0.0
    for cell in range(len(centre)):
        x, a = centre[cell], weights[cell]
        if not is_free[cell]:
            term, derivative = log_cell_factor(x, a)
            total += term
            weights_bar[cell] += derivative
            point.by_cell[cell] = 0.0
            continue
        leverage = min(_leverage(point, step, cell), 1.0)
        g, g_by_r, g_by_a, g_by_x = _correction(1.0 - leverage, a, x)
        h_by_a = math.log1p(x / a)
        total += x * math.log1p(a / x) + a * h_by_a + 0.5 * math.log(point.curvatures[cell]) + g
        weights_bar[cell] += h_by_a + g_by_a
        point.by_cell[cell] = g_by_x
        point.by_log_curvature[cell] = 0.5 * (1.0 - leverage) - leverage * g_by_r
        for i in range(size):
            for j in range(size):
                coupling[i, j] += g_by_r * whitened[cell, i] * whitened[cell, j]
    for cell in range(len(centre)):
        if is_free[cell]:
            x, a, by_log_curvature = centre[cell], weights[cell], point.by_log_curvature[cell]
            for i in range(size):
                for j in range(size):
                    by_log_curvature += whitened[cell, i] * coupling[i, j] * whitened[cell, j]
            weights_bar[cell] += by_log_curvature * x / (a * (x + a))
            point.by_cell[cell] -= by_log_curvature * (1.0 / x + 1.0 / (x + a))
    _project(point, step)
    for cell in range(len(centre)):
        weights_bar[cell] += point.by_cell[cell] / (centre[cell] + weights[cell])
    return total
