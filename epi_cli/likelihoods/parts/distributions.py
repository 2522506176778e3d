"""Priors and observation distributions in compiled code, with their truncation."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from epi_cli.arrays import IntVector, Pointer, Vector
from epi_cli.compiler.native import address_of
from epi_cli.compiler.pointers import call
from epi_cli.jit import helper
from epi_cli.model.distribution import Distribution

MAX_ARITY = 3
"""The most arguments of a family that users name."""
MAX_PRIOR_ARITY = 7
"""The most of any family. A step of a random walk has that many."""
_MAX_TERMS = 1_000_000


class Distributions(NamedTuple):
    """A table of distributions. All but the last two arrays have an entry for each."""

    log_density: IntVector
    """The address of its family's `log_density`, or 0 if it is scored with others."""
    arity: IntVector
    """The number of its arguments."""
    low: Vector
    high: Vector
    """The ends of its truncation, which are infinite if it has none."""
    fixed_log_mass: Vector
    """The log of the probability within the truncation, if that is a constant."""
    log_mass: IntVector
    """The address of a function that gives it otherwise, or 0."""
    range_mass: IntVector
    """The address of the function for the probability of a censored value's range, or 0."""
    is_discrete: IntVector
    gradient: Vector
    """After `log_probability`: the derivative by the value, then by each argument."""
    scratch: Vector


def _integers(items: Iterable[int]) -> IntVector:
    return np.fromiter(items, np.int64)


def compile_distributions(
    distributions: Sequence[Distribution], is_censored: Sequence[bool] | None = None
) -> Distributions:
    """The table of these distributions. `is_censored` says which of them will score ranges of values."""

    def mass_functions(is_needed: Sequence[bool]) -> IntVector:
        return _integers(
            address_of(each.family.log_mass or count_log_mass) if needed else 0
            for each, needed in zip(distributions, is_needed, strict=True)
        )

    return Distributions(
        log_density=_integers(
            address_of(function) if (function := each.family.log_density) else 0
            for each in distributions
        ),
        arity=_integers(len(each.arguments) for each in distributions),
        low=np.array([each.low for each in distributions]),
        high=np.array([each.high for each in distributions]),
        fixed_log_mass=np.log(
            [
                distribution.mass() if distribution.is_truncated and distribution.is_fixed else 1.0
                for distribution in distributions
            ]
        ),
        log_mass=mass_functions(
            [each.is_truncated and not each.is_fixed for each in distributions]
        ),
        range_mass=mass_functions(is_censored or [False] * len(distributions)),
        is_discrete=_integers(each.family.is_discrete for each in distributions),
        gradient=np.zeros(1 + MAX_PRIOR_ARITY),
        scratch=np.zeros(2 * (1 + MAX_ARITY)),
    )


@helper
def log_probability(
    distributions: Distributions, distribution: int, x: float, arguments: Vector
) -> float:
    """The log density of `x` under one of the distributions, within whose truncation it lies."""
    value = call(distributions.log_density[distribution], x, arguments, distributions.gradient)
    return _given_truncation(distributions, distribution, value, arguments)


@helper
def log_probability_between(
    distributions: Distributions, distribution: int, low: float, high: float, arguments: Vector
) -> float:
    """log P(low <= X <= high) for a censored value, and the log density if the two are equal."""
    if low == high:
        value = call(
            distributions.log_density[distribution], low, arguments, distributions.gradient
        )
    else:
        value = _log_mass(
            distributions,
            distribution,
            distributions.range_mass[distribution],
            max(low, distributions.low[distribution]),
            min(high, distributions.high[distribution]),
            arguments,
        )
        for index in range(1, distributions.arity[distribution] + 1):
            distributions.gradient[index] = distributions.scratch[index]
    return _given_truncation(distributions, distribution, value, arguments)


@helper
def _given_truncation(
    distributions: Distributions, distribution: int, value: float, arguments: Vector
) -> float:
    """A log probability less that of the truncation's range. This corrects `gradient` too."""
    function = distributions.log_mass[distribution]
    if function and value > -math.inf:
        low, high = distributions.low[distribution], distributions.high[distribution]
        value -= _log_mass(distributions, distribution, function, low, high, arguments)
        for index in range(1, distributions.arity[distribution] + 1):
            distributions.gradient[index] -= distributions.scratch[index]
    return float(value - distributions.fixed_log_mass[distribution])


@helper
def _log_mass(
    distributions: Distributions,
    distribution: int,
    function: int,
    low: float,
    high: float,
    arguments: Vector,
) -> float:
    """Call a family's function for log P(low <= X <= high). Its gradient is left in `scratch`."""
    slopes = distributions.scratch
    if distributions.is_discrete[distribution]:
        density, work = distributions.log_density[distribution], slopes[1 + MAX_ARITY :]
        return float(call(function, low, high, arguments, slopes, density, work))
    return float(call(function, low, high, arguments, slopes))


def count_log_mass(
    low: float, high: float, arguments: Pointer, gradient: Pointer, density: int, work: Pointer
) -> float:
    """The log probability of the counts from `low` to `high`, with its gradient, by summation."""
    first = max(float(math.ceil(low)), 0.0) if low > -math.inf else 0.0
    if high == math.inf:
        excluded = math.exp(_log_sum(0.0, first - 1.0, arguments, gradient, density, work))
        if excluded < 0.99:
            for index in range(1, 1 + MAX_ARITY):
                gradient[index] *= -excluded / (1.0 - excluded)
            return math.log1p(-excluded)
    return _log_sum(first, high, arguments, gradient, density, work)


@helper
def _log_sum(
    first: float, last: float, arguments: Pointer, gradient: Pointer, density: int, work: Pointer
) -> float:
    """log P(first <= X <= last) for a count, with its gradient by the arguments.

    The gradient is the mean of each count's own, weighted by its probability. The sum stops once
    the terms no longer matter, and is NaN if that takes more than a million of them.
    """
    total, count = -math.inf, first
    for index in range(1 + MAX_ARITY):
        gradient[index] = work[index] = 0.0
    while count <= last:
        term = call(density, count, arguments, work)
        if term < total - 45.0:
            break
        if count - first > _MAX_TERMS:
            return math.nan
        if term > -math.inf:
            total = max(total, term) + math.log1p(math.exp(-abs(total - term)))
            for index in range(1, 1 + MAX_ARITY):
                gradient[index] += math.exp(term - total) * (work[index] - gradient[index])
        count += 1.0
    return total
