"""Latent tables of who moved where: their probability, and Metropolis moves that keep their margins.

A table is a vector (cells,), whose cells `model/autoregression.py` defines. Given the Dirichlet weights
a, and with the rising factorial (a)_x = Gamma(a + x) / Gamma(a), its probability is

    prod over cells of (a)_x / x!  divided by  prod over compartments of (sum of a)_n / n!

where n is the sum of a compartment's x. The divisor is the same for all tables with the same margins.
"""

import math
from typing import NamedTuple

from epi_cli.arrays import IntMatrix, IntVector, Matrix, Vector
from epi_cli.jit import helper
from epi_cli.model.families.special import log_rising_factorial
from epi_cli.rng.variates import exponential, uniform


class Cycles(NamedTuple):
    cells: IntMatrix
    """Each row lists a chordless cycle's cells, padded with -1."""
    log_reaches: Matrix
    """(steps, cycles): the log of the largest move that the margins could allow."""


@helper
def log_divisor(table: Vector, weights: Vector, row_ends: IntVector, weights_bar: Vector) -> float:
    """The log of the divisor. `weights_bar` is set to the derivatives of minus that log.

    `row_ends` has the position just past each compartment's last cell.
    """
    total, first = 0.0, 0
    for end in row_ends:
        weight = members = 0.0
        for cell in range(first, end):
            weight += weights[cell]
            members += table[cell]
        term, derivative = log_cell_factor(members, weight)
        total += term
        for cell in range(first, end):
            weights_bar[cell] = -derivative
        first = end
    return total


@helper
def log_cell_factor(count: float, weight: float) -> tuple[float, float]:
    """log((weight)_count / count!), and its derivative by the weight."""
    log_rising, derivative = log_rising_factorial(weight, count)
    return log_rising - math.lgamma(count + 1.0), derivative


@helper
def sweep(cycles: Cycles, step: int, table: Vector, weights: Vector, random: IntVector) -> None:
    """A Metropolis move around each cycle, which adds and subtracts one number in turn.

    Its size is log-uniform, since the right one may be anything from 1 to the margins themselves.
    """
    for cycle in range(len(cycles.cells)):
        level = 2.0 * uniform(random) - 1.0
        size = math.floor(math.exp(abs(level) * cycles.log_reaches[step, cycle]))
        _try_move(cycles.cells[cycle], math.copysign(size, level), table, weights, random)


@helper
def _try_move(
    cells: IntVector, size: float, table: Vector, weights: Vector, random: IntVector
) -> None:
    length = 0
    while cells[length] >= 0:
        if table[cells[length]] + (-size if length & 1 else size) < 0.0:
            return
        length += 1
    log_odds = 0.0
    for index in range(length):
        cell, change = cells[index], -size if index & 1 else size
        lower = table[cell] + min(change, 0.0)
        rise = log_rising_factorial(lower + weights[cell], abs(size))[0]
        rise -= log_rising_factorial(lower + 1.0, abs(size))[0]
        log_odds += rise if change > 0.0 else -rise
    if log_odds > -exponential(random):
        for index in range(length):
            table[cells[index]] += -size if index & 1 else size
