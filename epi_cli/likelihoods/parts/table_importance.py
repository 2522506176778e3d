"""An unbiased estimate of the sum over all tables with given margins, by importance sampling.

A table is made from *offsets* z, one standard logistic number for each degree of freedom. From the last
to the first, a pivot cell is its conditional centre plus z times its conditional scale, rounded. The
centre and the scales are those of the normal in `table_saddlepoint.py`. The logistic has heavier tails
than that, and its probability of each whole number is cheap.

Holding the offsets while the weights change moves every table along with its centre. So two estimates
from the same offsets have nearly the same error, which cancels in their ratio: the correlated
pseudo-marginal method of Deligiannidis, Doucet and Pitt (2018). Offsets come in pairs z and -z, which
cancels the error from skewness too. The chain's own table is one of the sample, as in conditional
importance sampling, and that keeps the chain exact however poor the approximation is.
"""

import math
from typing import NamedTuple

import numpy as np

from epi_cli.arrays import Cube, IntVector, Matrix, Vector
from epi_cli.jit import helper
from epi_cli.likelihoods.parts.table_moves import log_cell_factor
from epi_cli.likelihoods.parts.table_saddlepoint import Saddlepoint
from epi_cli.rng.variates import exponential, uniform

SAMPLES = 16
"""The tables in each step's sample. The number is even."""
_SCALE_PER_SD = 0.6
_LEAST_SCALE = 0.15
"""However sure the normal is of a count, its neighbours are tried now and then."""


class Sample(NamedTuple):
    offsets: Cube
    """(steps, SAMPLES, most degrees of freedom)."""
    chosen: Matrix
    """(steps, cells): one table of each step's sample, drawn in proportion to its weight."""
    table: Vector
    """(cells,): working space."""


@helper
def _conditional(point: Saddlepoint, step: int, k: int, table: Vector) -> tuple[float, float]:
    """The centre and the logistic scale of pivot k, given the later pivots in `table`."""
    factor, pivots, centre = point.factors[step], point.pivots[step], point.centres[step]
    mean = centre[pivots[k]]
    for later in range(k + 1, point.freedoms[step]):
        mean -= factor[later, k] / factor[k, k] * (table[pivots[later]] - centre[pivots[later]])
    return mean, max(_SCALE_PER_SD / factor[k, k], _LEAST_SCALE)


@helper
def _log_logistic_mass(low: float, high: float) -> float:
    """log P(low < z < high) for a standard logistic z, accurate in both tails."""
    near, far = (low, high) if low + high > 0.0 else (-high, -low)
    tails = (1.0 + math.exp(-near)) * (1.0 + math.exp(-far))
    return -near + math.log(-math.expm1(near - far) / tails)


@helper
def _logistic_between(low: float, high: float, random: IntVector) -> float:
    """A standard logistic number, given that it lies between `low` and `high`."""
    sign = 1.0 if low + high > 0.0 else -1.0
    near, far = min(sign * low, sign * high), max(sign * low, sign * high)
    # The log of P(z > the result), which is uniform between its values at the two ends.
    log_near = -near - math.log1p(math.exp(-near))
    log_far = -far - math.log1p(math.exp(-far))
    log_tail = log_near + math.log1p(uniform(random) * math.expm1(log_far - log_near))
    return sign * (math.log(-math.expm1(log_tail)) - log_tail)


@helper
def draw_offsets(
    sample: Sample, point: Saddlepoint, step: int, table: Vector, random: IntVector
) -> None:
    """Draw a step's offsets afresh, given that the first of them make the chain's own `table`."""
    offsets = sample.offsets[step]
    for k in range(point.freedoms[step]):
        mean, scale = _conditional(point, step, k, table)
        distance = table[point.pivots[step, k]] - mean
        offsets[0, k] = _logistic_between(
            (distance - 0.5) / scale, (distance + 0.5) / scale, random
        )
        for index in range(2, SAMPLES, 2):
            offsets[index, k] = math.log(exponential(random) / exponential(random))
        for index in range(0, SAMPLES, 2):
            offsets[index + 1, k] = -offsets[index, k]


@helper
def draw_free_offsets(sample: Sample, point: Saddlepoint, step: int, random: IntVector) -> None:
    """Draw a step's offsets afresh, with no table given."""
    offsets = sample.offsets[step]
    for k in range(point.freedoms[step]):
        for index in range(0, SAMPLES, 2):
            offsets[index, k] = math.log(exponential(random) / exponential(random))
            offsets[index + 1, k] = -offsets[index, k]


@helper
def _log_weight(
    point: Saddlepoint, step: int, offsets: Vector, weights: Vector, table: Vector
) -> float:
    """Turn `table`, which has the step's margins, into the one that the offsets make.

    Return the log of its cells' factors over its chance of being made; -inf if a cell is negative.
    """
    log_weight = 0.0
    for k in range(point.freedoms[step] - 1, -1, -1):
        mean, scale = _conditional(point, step, k, table)
        count = np.rint(mean + scale * offsets[k])
        log_weight -= _log_logistic_mass((count - 0.5 - mean) / scale, (count + 0.5 - mean) / scale)
        change = count - table[point.pivots[step, k]]
        for cell in range(len(table)):
            table[cell] += change * point.bases[step, k, cell]
    for cell in range(len(table)):
        if table[cell] < 0.0:
            return -math.inf
    for cell in range(len(table)):
        log_weight += log_cell_factor(table[cell], weights[cell])[0]
    return log_weight


@helper
def log_estimate(
    sample: Sample, point: Saddlepoint, step: int, weights: Vector, table: Vector, random: IntVector
) -> float:
    """The log of the sum of a step's importance weights. It also draws the step's `chosen` table.

    `table` is any with the step's margins, and the centre must be that of these `weights`.
    """
    for cell in range(len(table)):
        sample.table[cell] = sample.chosen[step, cell] = table[cell]
    total = -math.inf
    for index in range(SAMPLES):
        log_weight = _log_weight(point, step, sample.offsets[step, index], weights, sample.table)
        if log_weight > -math.inf:
            total = max(total, log_weight) + math.log1p(math.exp(-abs(total - log_weight)))
            if log_weight - total >= -exponential(random):
                for cell in range(len(table)):
                    sample.chosen[step, cell] = sample.table[cell]
    return total
