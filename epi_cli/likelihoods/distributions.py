"""Priors and observation distributions in compiled code, with their truncation."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from epi_cli.arrays import IntVector, Pointer, Vector
from epi_cli.compiler.native import address_of
from epi_cli.compiler.pointers import call
from epi_cli.jit import helper
from epi_cli.model.distribution import Distribution

MAX_ARITY = 3
_MAX_TERMS = 1_000_000


class Distributions(NamedTuple):
    """A table with one entry per distribution."""

    log_density: IntVector
    arity: IntVector
    low: Vector
    high: Vector
    fixed_log_mass: Vector
    """The log of the probability within the truncation, if that is a constant."""
    log_mass: IntVector
    """The address of a function that gives it otherwise, or 0."""
    is_discrete: IntVector
    gradient: Vector
    """After `log_probability`: the derivative by the value, then by each argument."""
    scratch: Vector


def compile_distributions(distributions: Sequence[Distribution]) -> Distributions:
    def log_mass(distribution: Distribution) -> int:
        if not distribution.is_truncated or distribution.is_fixed:
            return 0
        return address_of(distribution.family.log_mass or count_log_mass)

    return Distributions(
        np.array([address_of(distribution.family.log_density) for distribution in distributions]),
        np.array([len(distribution.arguments) for distribution in distributions]),
        np.array([distribution.low for distribution in distributions]),
        np.array([distribution.high for distribution in distributions]),
        np.log(
            [
                distribution.mass() if distribution.is_truncated and distribution.is_fixed else 1.0
                for distribution in distributions
            ]
        ),
        np.array([log_mass(distribution) for distribution in distributions]),
        np.array([int(distribution.family.is_discrete) for distribution in distributions]),
        np.zeros(1 + MAX_ARITY),
        np.zeros(2 * (1 + MAX_ARITY)),
    )


@helper
def log_probability(
    distributions: Distributions, distribution: int, x: float, arguments: Vector
) -> float:
    """The log density of a value that lies within the truncation."""
    value = call(distributions.log_density[distribution], x, arguments, distributions.gradient)
    if distributions.log_mass[distribution] and value > -math.inf:
        low, high, slopes = (
            distributions.low[distribution],
            distributions.high[distribution],
            distributions.scratch,
        )
        if distributions.is_discrete[distribution]:
            density, work = distributions.log_density[distribution], slopes[1 + MAX_ARITY :]
            value -= call(
                distributions.log_mass[distribution], low, high, arguments, slopes, density, work
            )
        else:
            value -= call(distributions.log_mass[distribution], low, high, arguments, slopes)
        for index in range(1, distributions.arity[distribution] + 1):
            distributions.gradient[index] -= slopes[index]
    return float(value - distributions.fixed_log_mass[distribution])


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
