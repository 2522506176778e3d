"""Delays as weights on a grid of time, with their adjoints.

Time is cut into *bins* of h days. An event that falls evenly within one bin, and is then delayed by D,
arrives k bins later with the chance

    w[k] = E[max(1 - |D / h - k|, 0)]

This allows for the rounding of both ends (Park et al. 2024). The mean is taken by Gauss-Legendre
quadrature of the family's own density, so any family will do, and its gradient gives that of the weights.
A smooth flow is not even within a bin, and for it those weights have h^2 / 6 too much variance, which
`_sharpen` takes out.
Delays in a row have the convolution of their weights.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from epi_cli.arrays import Cube, Floats, IntMatrix, IntVector, Matrix, Vector
from epi_cli.compiler.lanes import WIDTH, padded
from epi_cli.compiler.layout import Layout
from epi_cli.jit import helper
from epi_cli.likelihoods.parts.distributions import (
    MAX_ARITY,
    Distributions,
    compile_distributions,
    log_probability,
)
from epi_cli.model.delays import Delay
from epi_cli.model.distribution import Distribution
from epi_cli.model.families import NORMAL
from epi_cli.spec.tree import Number, is_number

NEGLIGIBLE = 1e-12
"""A tail is cut where its density, by the log of the delay, is this share of the greatest."""
_FIXED, _SHARES, _CONTINUOUS, _DISCRETE = range(4)
_NODES = (0.5 - math.sqrt(0.15), 0.5, 0.5 + math.sqrt(0.15))
_NODE_WEIGHTS = (5 / 18, 8 / 18, 5 / 18)


class Weights(NamedTuple):
    """A row of weights for each single delay, then one for the stride, then one for each convolution."""

    per_day: float
    """The number of bins in a day."""
    kinds: IntVector
    """(delays,)."""
    slots: IntVector
    """Where each delay's arguments are in the vector of values; for a distribution, then its moments."""
    first_slots: IntVector
    """(delays + 1,): where each delay's part of `slots` begins."""
    arguments: Vector
    """The values in those slots that the weights were last made from."""
    distributions: Distributions
    supports: Matrix
    """(delays, 2)."""
    factors: IntMatrix
    """(convolutions, 2): the two earlier rows of which each is made."""
    is_active: IntVector
    """(rows,): whether each depends on an estimated parameter."""
    is_new: IntVector
    """(rows,): whether the last update changed it."""
    lengths: IntVector
    """(rows,): how many of its weights can be above 0."""
    weights: Matrix
    """(rows, bins and some room)."""
    weights_bar: Matrix
    slopes: Cube
    """(delays, MAX_ARITY, bins and some room): the weights' derivatives by each argument."""
    moved: Matrix
    """(1 + MAX_ARITY, bins and some room): working space."""


def make_weights(
    chains: Sequence[tuple[Delay, ...]], per_day: float, stride: int, bins: int, layout: Layout
) -> tuple[Weights, IntVector]:
    """The weights for lags up to `bins`, and the row of each chain of delays.

    That row gives the chance of arriving within `stride` bins, of which the last has that lag.
    """
    delays = list(dict.fromkeys(delay for chain in chains for delay in chain))
    row_of = {delay: row for row, delay in enumerate(delays)}
    is_active = [not all(map(is_number, delay.arguments)) for delay in delays] + [False]
    products: dict[tuple[int, int], int] = {}
    rows = []
    for chain in chains:
        row, *others = [row_of[delay] for delay in chain] + [len(delays)] * (stride > 1)
        for other in others:
            if (row, other) not in products:
                products[row, other] = len(is_active)
                is_active.append(is_active[row] or is_active[other])
            row = products[row, other]
        rows.append(row)
    slots = [
        [*delay.arguments, *(delay.distribution.moments() if delay.distribution else ())]
        for delay in delays
    ]
    unused = Distribution(NORMAL, (Number(0.0), Number(1.0)))
    distributions = [delay.distribution or unused for delay in delays]
    weights = np.zeros((len(is_active), padded(bins + stride) + WIDTH))
    lengths = np.zeros(len(weights), np.int64)
    weights[len(delays), :stride], lengths[len(delays)] = 1.0, stride
    record = Weights(
        per_day=per_day,
        kinds=np.array(list(map(_kind, delays)), np.int64),
        slots=np.array([layout.slot(tree) for trees in slots for tree in trees], np.int64),
        first_slots=np.cumsum([0, *map(len, slots)]),
        arguments=np.full(sum(map(len, slots)), np.nan),
        distributions=compile_distributions(distributions),
        supports=np.array([distribution.support() for distribution in distributions]),
        factors=np.array(list(products), np.int64).reshape(-1, 2),
        is_active=np.array(is_active, np.int64),
        is_new=np.zeros(len(weights), np.int64),
        lengths=lengths,
        weights=weights,
        weights_bar=np.zeros_like(weights),
        slopes=np.zeros((len(delays), MAX_ARITY, weights.shape[1])),
        moved=np.zeros((1 + MAX_ARITY, weights.shape[1])),
    )
    return record, np.array(rows, np.int64)


def _kind(delay: Delay) -> int:
    if delay.distribution:
        return _DISCRETE if delay.distribution.family.is_discrete else _CONTINUOUS
    return _FIXED if delay.days else _SHARES


@helper
def update_weights(record: Weights, values: Floats) -> bool:
    """Remake the weights whose arguments have changed. Return False if some are out of range."""
    delays, is_valid = len(record.kinds), True
    for delay in range(delays):
        first, last = record.first_slots[delay], record.first_slots[delay + 1]
        record.is_new[delay] = 0
        for at in range(first, last):
            if record.arguments[at] != values[record.slots[at]]:
                record.is_new[delay] = 1
                record.arguments[at] = values[record.slots[at]]
        if record.is_new[delay] and not _fill(record, delay, record.arguments[first:last]):
            record.arguments[first], is_valid = math.nan, False
    for product in range(len(record.factors)):
        row, one, other = (
            delays + 1 + product,
            record.factors[product, 0],
            record.factors[product, 1],
        )
        record.is_new[row] = record.is_new[one] | record.is_new[other]
        if record.is_new[row]:
            _convolve(record, row, one, other)
    return is_valid


@helper
def _fill(record: Weights, delay: int, arguments: Vector) -> bool:
    """One delay's weights and slopes. Those past the span are left out."""
    weights, slopes, kind = record.weights[delay], record.slopes[delay], record.kinds[delay]
    for lag in range(record.lengths[delay]):
        weights[lag] = 0.0
        for argument in range(MAX_ARITY):
            slopes[argument, lag] = 0.0
    record.lengths[delay], per_day, room = 0, record.per_day, len(weights) - WIDTH
    if kind == _CONTINUOUS:
        is_valid = _integrate(record, delay, arguments)
        _sharpen(record, delay)
        return is_valid
    if kind == _DISCRETE:
        return _fill_whole_days(record, delay, arguments)
    for argument in arguments:
        if not argument >= 0.0:
            return False
    if kind == _SHARES:
        for day in range(len(arguments)):
            lag = round(day * per_day)
            if lag < room:
                weights[lag] += arguments[day]
                record.lengths[delay] = lag + 1
    elif arguments[0] * per_day < room - 1:
        lag = int(arguments[0] * per_day)
        weights[lag + 1] = arguments[0] * per_day - lag
        weights[lag] = 1.0 - weights[lag + 1]
        slopes[0, lag], slopes[0, lag + 1], record.lengths[delay] = -per_day, per_day, lag + 2
    return True


@helper
def _fill_whole_days(record: Weights, delay: int, arguments: Vector) -> bool:
    table, greatest, per_day = record.distributions, 0.0, round(record.per_day)
    for day in range((record.weights.shape[1] - WIDTH - 1) // per_day + 1):
        if record.supports[delay, 0] <= day <= record.supports[delay, 1]:
            chance = math.exp(log_probability(table, delay, float(day), arguments))
            greatest = max(greatest, chance)
            if chance < NEGLIGIBLE * greatest:
                break
            if chance > 0.0:
                _add(record, delay, day * per_day, chance)
    return bool(greatest > 0.0)


@helper
def _add(record: Weights, delay: int, lag: int, chance: float) -> None:
    """Add to a weight, and to its slopes by the gradient of the log density that was taken last."""
    record.weights[delay, lag] += chance
    record.lengths[delay] = max(record.lengths[delay], lag + 1)
    for argument in range(record.distributions.arity[delay]):
        record.slopes[delay, argument, lag] += chance * record.distributions.gradient[argument + 1]


@helper
def _integrate(record: Weights, delay: int, arguments: Vector) -> bool:
    """Integrate outwards from the mean, panel by panel, in bins as the unit of time.

    A panel lies within one bin, and near the mean it is at most half a standard deviation wide. In the
    first bin the panels are on the log scale, since a density may be infinite at 0.
    """
    per_day, arity = record.per_day, record.distributions.arity[delay]
    low = max(record.supports[delay, 0] * per_day, 1e-290)
    high = min(record.supports[delay, 1] * per_day, record.weights.shape[1] - WIDTH - 1.0)
    if low >= high:
        return True
    mean, narrowest = arguments[arity] * per_day, math.sqrt(arguments[arity + 1]) * per_day / 2
    narrowest = narrowest if 1e-9 < narrowest < 1.0 else 1.0
    start = min(mean if mean > low else low + narrowest, high)
    if not log_probability(record.distributions, delay, start / per_day, arguments) > -math.inf:
        return False
    for is_upwards in (True, False):
        edge, log_width, greatest = start, 0.4, 0.0
        while (edge < high) if is_upwards else (edge > low):
            width = max(narrowest, abs(edge - start) / 4)
            if is_upwards:
                left, right = edge, min(math.floor(edge) + 1.0, edge + width, high)
                if edge < 1.0:
                    right = min(right, 1.5 * edge)
            else:
                left, right = max(math.ceil(edge) - 1.0, edge - width, low), edge
                if edge <= 1.0:
                    left, log_width = max(left, edge * math.exp(-log_width)), 1.3 * log_width
            density = _add_panel(record, delay, arguments, left, right)
            greatest, edge = max(greatest, density), right if is_upwards else left
            if not density > NEGLIGIBLE * greatest:
                break
    return True


@helper
def _add_panel(record: Weights, delay: int, arguments: Vector, left: float, right: float) -> float:
    """Share the chance of a delay between `left` and `right` bins among the two lags beside it.

    Return the mean density there, by the log of the delay.
    """
    lag, mean = int(left), 0.0
    width = right - left if lag else math.log(right / left)
    for node in range(len(_NODES)):
        at = left + _NODES[node] * width if lag else left * math.exp(_NODES[node] * width)
        log_density = log_probability(record.distributions, delay, at / record.per_day, arguments)
        by_log = _NODE_WEIGHTS[node] * math.exp(log_density) * at / record.per_day
        if by_log > 0.0:
            chance = by_log * width / at if lag else by_log * width
            _add(record, delay, lag, chance * (lag + 1 - at))
            _add(record, delay, lag + 1, chance * (at - lag))
            mean += by_log
    return mean


@helper
def _sharpen(record: Weights, delay: int) -> None:
    """Move w[k] / 12 to each lag k from both of its neighbours, but no more than half of either.

    That keeps the sum and the mean, and no weight becomes negative. The slopes follow suit.
    """
    weights, slopes, moved = record.weights[delay], record.slopes[delay], record.moved
    length, arity = record.lengths[delay], record.distributions.arity[delay]
    for lag in range(1, length - 1):
        limit = lag - 1 if weights[lag - 1] < weights[lag + 1] else lag + 1
        source, share = (lag, 1 / 12) if weights[lag] / 12 < weights[limit] / 2 else (limit, 1 / 2)
        moved[0, lag] = share * weights[source]
        for argument in range(arity):
            moved[1 + argument, lag] = share * slopes[argument, source]
    for row in range(1 + arity):
        changed = slopes[row - 1] if row else weights
        for lag in range(1, length - 1):
            changed[lag - 1] -= moved[row, lag]
            changed[lag] += 2.0 * moved[row, lag]
            changed[lag + 1] -= moved[row, lag]


@helper
def _convolve(record: Weights, row: int, one: int, other: int) -> None:
    weights, lengths = record.weights, record.lengths
    for lag in range(lengths[row]):
        weights[row, lag] = 0.0
    lengths[row] = min(lengths[one] + lengths[other], weights.shape[1] - WIDTH)
    for j in range(lengths[other]):
        for i in range(min(lengths[one], lengths[row] - j)):
            weights[row, i + j] += weights[one, i] * weights[other, j]


@helper
def pull_back_weights(record: Weights, values_bar: Floats) -> None:
    """The adjoint of `update_weights`: from `weights_bar`, which it leaves at 0, to `values_bar`."""
    weights, weights_bar, lengths = record.weights, record.weights_bar, record.lengths
    delays = len(record.kinds)
    for product in range(len(record.factors) - 1, -1, -1):
        row, one, other = (
            delays + 1 + product,
            record.factors[product, 0],
            record.factors[product, 1],
        )
        if record.is_active[row]:
            for j in range(lengths[other]):
                for i in range(min(lengths[one], lengths[row] - j)):
                    weights_bar[one, i] += weights_bar[row, i + j] * weights[other, j]
                    weights_bar[other, j] += weights_bar[row, i + j] * weights[one, i]
    for delay in range(delays):
        if record.is_active[delay]:
            _pull_back_delay(record, delay, values_bar)
    for row in range(len(weights)):
        for lag in range(lengths[row] + WIDTH):
            weights_bar[row, lag] = 0.0


@helper
def _pull_back_delay(record: Weights, delay: int, values_bar: Floats) -> None:
    slots, length = record.slots[record.first_slots[delay] :], record.lengths[delay]
    weights_bar, kind = record.weights_bar[delay], record.kinds[delay]
    if kind == _SHARES:
        for day in range(record.first_slots[delay + 1] - record.first_slots[delay]):
            lag = round(day * record.per_day)
            if lag < length:
                values_bar[slots[day]] += weights_bar[lag]
        return
    for argument in range(1 if kind == _FIXED else record.distributions.arity[delay]):
        for lag in range(length):
            values_bar[slots[argument]] += weights_bar[lag] * record.slopes[delay, argument, lag]
