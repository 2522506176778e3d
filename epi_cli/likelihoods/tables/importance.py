"""An unbiased estimate of the sum over all tables with given margins, by importance sampling.

Each table is made from *offsets* z, as `proposal.py` says.

Holding the offsets while the weights change moves every table along with its centre. So two estimates
from the same offsets have nearly the same error, which cancels in their ratio: the correlated
pseudo-marginal method of Deligiannidis, Doucet and Pitt (2018). Offsets come in pairs z and -z, which
cancels the error from skewness too. The chain's own table is one of the sample, as in conditional
importance sampling, and that keeps the chain exact however poor the approximation is.
"""

import math
from typing import NamedTuple

from epi_cli.arrays import Cube, IntVector, Matrix, Vector
from epi_cli.jit import helper
from epi_cli.likelihoods.tables.moves import log_cell_factor
from epi_cli.likelihoods.tables.proposal import Proposal, conditional, count_at, least_offset
from epi_cli.rng.variates import exponential, uniform

SAMPLES = 16
"""The tables in each step's sample. The number is even."""
_LARGEST_COUNT = 1e14
"""Sums of counts up to this are exact."""


class Sample(NamedTuple):
    offsets: Cube
    """(steps, SAMPLES, most degrees of freedom)."""
    chosen: Matrix
    """(steps, cells): one table of each step's sample, drawn in proportion to its weight."""
    table: Vector
    """(cells,): working space."""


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
    sample: Sample, proposal: Proposal, step: int, table: Vector, random: IntVector
) -> None:
    """Draw a step's offsets afresh, given that the first of them make the chain's own `table`."""
    offsets = sample.offsets[step]
    for k in range(proposal.freedoms[step]):
        pivot, count = conditional(proposal, step, k, table), table[proposal.pivots[k]]
        low, high = least_offset(pivot, count), least_offset(pivot, count + 1.0)
        offsets[0, k] = _logistic_between(low, high, random)
        for index in range(2, SAMPLES, 2):
            offsets[index, k] = math.log(exponential(random) / exponential(random))
        for index in range(0, SAMPLES, 2):
            offsets[index + 1, k] = -offsets[index, k]


@helper
def draw_free_offsets(sample: Sample, proposal: Proposal, step: int, random: IntVector) -> None:
    """Draw a step's offsets afresh, with no table given."""
    offsets = sample.offsets[step]
    for k in range(proposal.freedoms[step]):
        for index in range(0, SAMPLES, 2):
            offsets[index, k] = math.log(exponential(random) / exponential(random))
            offsets[index + 1, k] = -offsets[index, k]


@helper
def _log_weight(proposal: Proposal, step: int, offsets: Vector, table: Vector) -> float:
    """Turn `table`, which has the step's margins, into the one that the offsets make.

    Return the log of its cells' factors over its chance of being made; -inf if a cell is negative.
    """
    log_weight = 0.0
    for k in range(proposal.freedoms[step] - 1, -1, -1):
        pivot = conditional(proposal, step, k, table)
        count = count_at(pivot, offsets[k])
        if not 0.0 <= count < _LARGEST_COUNT:
            return -math.inf
        log_weight -= _log_logistic_mass(
            least_offset(pivot, count), least_offset(pivot, count + 1.0)
        )
        change = count - table[proposal.pivots[k]]
        for cell in range(len(table)):
            table[cell] += change * proposal.basis[k, cell]
    for cell in range(len(table)):
        if table[cell] < 0.0:
            return -math.inf
    for cell in range(len(table)):
        if table[cell]:
            log_weight += log_cell_factor(table[cell], proposal.weights[cell])[0]
            log_weight += proposal.tilts[cell] * table[cell]
    return log_weight


@helper
def log_estimate(
    sample: Sample, proposal: Proposal, step: int, table: Vector, random: IntVector
) -> float:
    """The log of the sum of a step's importance weights. It also draws the step's `chosen` table.

    `table` is any with the step's margins, and the proposal must be arranged for that step.
    """
    for cell in range(len(table)):
        sample.table[cell] = sample.chosen[step, cell] = table[cell]
    total = -math.inf
    for index in range(SAMPLES):
        log_weight = _log_weight(proposal, step, sample.offsets[step, index], sample.table)
        if log_weight > -math.inf:
            total = max(total, log_weight) + math.log1p(math.exp(-abs(total - log_weight)))
            if log_weight - total >= -exponential(random):
                for cell in range(len(table)):
                    sample.chosen[step, cell] = sample.table[cell]
    return total
