"""Priors and observation laws in compiled code, with their truncation."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from epi_cli.arrays import IntVector, Pointer, Vector
from epi_cli.compiler.native import address_of
from epi_cli.compiler.pointers import call
from epi_cli.jit import helper
from epi_cli.model.law import Law

MAX_ARITY = 3
_MAX_TERMS = 1_000_000


class Laws(NamedTuple):
    """A table with one entry per law."""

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
    """After `log_law`: the derivative by the value, then by each argument."""
    scratch: Vector


def compile_laws(laws: Sequence[Law]) -> Laws:
    def log_mass(law: Law) -> int:
        if not law.is_truncated or law.is_fixed:
            return 0
        return address_of(law.family.log_mass or count_log_mass)

    return Laws(
        np.array([address_of(law.family.log_density) for law in laws]),
        np.array([len(law.arguments) for law in laws]),
        np.array([law.low for law in laws]),
        np.array([law.high for law in laws]),
        np.log([law.mass() if law.is_truncated and law.is_fixed else 1.0 for law in laws]),
        np.array([log_mass(law) for law in laws]),
        np.array([int(law.family.is_discrete) for law in laws]),
        np.zeros(1 + MAX_ARITY),
        np.zeros(2 * (1 + MAX_ARITY)),
    )


@helper
def log_law(laws: Laws, law: int, x: float, arguments: Vector) -> float:
    """The log density of a value that lies within the truncation."""
    value = call(laws.log_density[law], x, arguments, laws.gradient)
    if laws.log_mass[law] and value > -math.inf:
        low, high, slopes = laws.low[law], laws.high[law], laws.scratch
        if laws.is_discrete[law]:
            density, work = laws.log_density[law], slopes[1 + MAX_ARITY :]
            value -= call(laws.log_mass[law], low, high, arguments, slopes, density, work)
        else:
            value -= call(laws.log_mass[law], low, high, arguments, slopes)
        for index in range(1, laws.arity[law] + 1):
            laws.gradient[index] -= slopes[index]
    return float(value - laws.fixed_log_mass[law])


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
