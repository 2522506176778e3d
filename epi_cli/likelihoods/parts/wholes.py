"""The log likelihood of counts across a dimension, given their total n.

With the shares p = weight / sum(weight), and r(a, x) = log(Gamma(a + x) / Gamma(a)), it is

    multinomial             log(n! / prod(x!)) + sum(x log p)
    dirichlet_multinomial   log(n! / prod(x!)) + sum(r(size p, x)) - r(size, n)

A label whose count is missing is left out of every sum, which is exact for both. A row with no count at
all is never visited. The term of a whole is kept in the place of its first member.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from epi_cli.arrays import Floats, IntPointer, IntVector, Pointer, Vector
from epi_cli.compiler.native import address_of
from epi_cli.compiler.pointers import Context, unpack
from epi_cli.jit import helper
from epi_cli.model.distribution import Distribution, wholes_in
from epi_cli.model.families.special import log_rising_factorial

_MOST_MULTIPLIED = 6
"""A rising factorial of up to so many factors is multiplied out."""


class _Wholes(NamedTuple):
    """Each whole in each row that has a count is a *case*. They are in order of row."""

    first_cases: IntVector
    """(rows + 1,): where each row's cases begin."""
    series: IntVector
    """(cases,): the position of the whole's first member among the series."""
    sizes: IntVector
    """(cases,): the position of the size among all the distributions' arguments, or -1."""
    totals: Vector
    log_ways: Vector
    """(cases,): log(n! / prod(x!))."""
    first_labels: IntVector
    """(cases + 1,): where each case's entries begin in the next two."""
    weights: IntVector
    """The position of a label's weight among the arguments."""
    counts: Vector
    series_count: int
    argument_count: int


class WholeScoring(NamedTuple):
    """The addresses of `score_rows` or `score_particles` and of its context. Without wholes, 0."""

    function: int
    context: int


def compile_wholes(
    distributions: Mapping[str, Distribution], counts: Floats, for_particles: bool
) -> WholeScoring:
    """For the series with these distributions, whose `counts` (rows, series) are NaN where missing."""
    if not (wholes := wholes_in(distributions)):
        return WholeScoring(0, 0)
    position = {name: at for at, name in enumerate(distributions)}
    arities = np.array([len(each.arguments) for each in distributions.values()])
    columns, cases, labels = np.cumsum(arities) - arities, [], list[tuple[int, float]]()
    members = [np.array([position[name] for name in whole.members]) for whole in wholes]
    for row, row_counts in enumerate(counts):
        for series in members:
            present = series[~np.isnan(row_counts[series])]
            if (total := (found := row_counts[present]).sum()) > 0:
                size = columns[series[0]] + 1 if arities[series[0]] > 1 else -1
                cases.append((row, series[0], size, total, _log_ways(found), len(present)))
                labels += zip(columns[present], found, strict=True)
    rows, series, sizes, totals, log_ways, lengths = np.array(cases).reshape(-1, 6).T.copy()
    weights, found = np.array(labels).reshape(-1, 2).T.copy()
    record = _Wholes(
        first_cases=np.searchsorted(rows, np.arange(len(counts) + 1)).astype(np.int64),
        series=series.astype(np.int64),
        sizes=sizes.astype(np.int64),
        totals=totals,
        log_ways=log_ways,
        first_labels=np.append(0, np.cumsum(lengths)).astype(np.int64),
        weights=weights.astype(np.int64),
        counts=found,
        series_count=len(distributions),
        argument_count=int(arities.sum()),
    )
    function = address_of(score_particles) if for_particles else address_of(score_rows)
    return WholeScoring(function, Context(lambda: record))


def _log_ways(counts: Sequence[float]) -> float:
    return math.lgamma(sum(counts) + 1) - sum(math.lgamma(count + 1) for count in counts)


@helper
def _log_rising(a: float, count: float) -> tuple[float, float]:
    """r(a, count) and its derivative by a. Most counts of sequences are small."""
    if count > _MOST_MULTIPLIED or a > 1e30:
        return log_rising_factorial(a, count)
    product, slope = a, 1.0
    for factor in range(1, int(count)):
        product, slope = product * (a + factor), slope * (a + factor) + product
    return math.log(product), slope / product


@helper
def _log_probability(
    wholes: _Wholes,
    case: int,
    arguments: Pointer,
    start: int,
    stride: int,
    slopes: Pointer,
    has_slopes: bool,
) -> float:
    """One case's term, where argument k is `arguments[start + k * stride]`. So are its `slopes`."""
    first, last = wholes.first_labels[case], wholes.first_labels[case + 1]
    weight_sum, is_overdispersed = 0.0, wholes.sizes[case] >= 0
    for label in range(first, last):
        weight = arguments[start + wholes.weights[label] * stride]
        if not weight >= 0.0 or (weight == 0.0 and wholes.counts[label] > 0.0):
            return -math.inf
        weight_sum += weight
    size = 1.0
    if is_overdispersed:
        size = arguments[start + wholes.sizes[case] * stride]
    if not (weight_sum < math.inf and 0.0 < size < math.inf):
        return -math.inf
    # The term is a sum of functions of a = scale * weight, so `by_scale` is sum(a dL/da).
    scale, term, by_scale = size / weight_sum, wholes.log_ways[case], 0.0
    for label in range(first, last):
        count = wholes.counts[label]
        if count > 0.0:
            at = start + wholes.weights[label] * stride
            a = scale * arguments[at]
            if is_overdispersed:
                part, by_a = _log_rising(a, count)
            else:
                part, by_a = count * math.log(a), count / a
            term, by_scale = term + part, by_scale + a * by_a
            if has_slopes:
                slopes[at] = scale * by_a
    if has_slopes:
        for label in range(first, last):
            slopes[start + wholes.weights[label] * stride] -= by_scale / weight_sum
    if is_overdispersed:
        part, by_size = _log_rising(size, wholes.totals[case])
        term -= part
        if has_slopes:
            slopes[start + wholes.sizes[case] * stride] = by_scale / size - by_size
    return float(term) if term < math.inf else -math.inf


def score_rows(
    context: IntPointer, arguments: Pointer, slopes: Pointer, pointwise: Pointer
) -> float:
    """The sum of all terms, each of which goes to `pointwise` (rows, series).

    `arguments` is (rows, arguments). `slopes` has that shape, starts at 0, and gets the derivatives.
    """
    wholes, total = unpack(context, _Wholes), 0.0
    for row in range(len(wholes.first_cases) - 1):
        for case in range(wholes.first_cases[row], wholes.first_cases[row + 1]):
            term = _log_probability(
                wholes, case, arguments, row * wholes.argument_count, 1, slopes, True
            )
            pointwise[row * wholes.series_count + wholes.series[case]] = term
            total += term
    return total


def score_particles(
    context: IntPointer,
    row: int,
    arguments: Pointer,
    stride: int,
    count: int,
    out: Pointer,
    room: int,
) -> float:
    """One row's terms for `count` particles, from `arguments` (-, stride) to `out` (series, room)."""
    wholes = unpack(context, _Wholes)
    for case in range(wholes.first_cases[row], wholes.first_cases[row + 1]):
        for particle in range(count):
            term = _log_probability(wholes, case, arguments, particle, stride, arguments, False)
            out[wholes.series[case] * room + particle] = term
    return 0.0
