"""The compiled log likelihood, and the moves of the tables that it makes when asked."""

import math
from typing import NamedTuple

from epi_cli.arrays import Floats, IntPointer, IntVector, Matrix, Pointer, Vector
from epi_cli.compiler.formulas import (
    Formulas,
    evaluate_formulas,
    pull_back_formulas,
)
from epi_cli.compiler.pointers import unpack
from epi_cli.density.density import FOLLOW, GRADIENT, HOLD, REFRESH, REPORT
from epi_cli.jit import helper
from epi_cli.likelihoods.tables.importance import (
    draw_offsets,
    log_estimate,
)
from epi_cli.likelihoods.tables.moves import Cycles, log_cell_factor, log_divisor, sweep
from epi_cli.likelihoods.tables.proposal import arrange
from epi_cli.likelihoods.tables.saddlepoint import (
    approximate,
    of_step,
    reset_centres,
)
from epi_cli.likelihoods.tables.support import Sum, hold_support
from epi_cli.rng.variates import exponential


class Record(NamedTuple):
    weights: Formulas
    """Its results are the Dirichlet weights: (steps, cells)."""
    tables: Matrix
    """(steps, cells): the latent counts. `model/autoregression.py` defines the cells."""
    row_ends: IntVector
    """One past each compartment's last cell."""
    cycles: Cycles
    sweeps: int
    is_marginal: IntVector
    """(1,): whether the value is the approximate sum over all tables, or that of the current ones."""
    whole: Sum
    held: Sum
    is_held: IntVector
    """(1,): whether the value is that of `held`."""
    shift: Vector
    """(1,): what makes that the value of `whole`, where the support was drawn."""
    approximation: Vector
    """(1,): that of the sum in use, at the chain's own weights."""
    log_ratio: Vector
    """(1,): the log of the sum's estimate over its approximation there."""
    unused: Vector
    random: IntVector
    states: Matrix
    """(rows, compartments): the data."""
    transition_cells: IntVector
    """(transitions,): the cell of each."""
    path: Matrix
    pointwise: Matrix


def log_likelihood(context: IntPointer, values: Pointer, values_bar: Pointer, flags: int) -> float:
    """The approximate log probability of the data, or the exact one of the current tables."""
    record = unpack(context, Record)
    if not set_weights(record, values):
        return -math.inf
    weights = record.weights
    if record.is_marginal[0] or flags & REPORT:
        total = _log_summed_out(record, flags)
    else:
        total = _log_given_tables(record, flags)
    if not total > -math.inf:
        return -math.inf
    if flags & REPORT:
        _write_path(record)
    if flags & GRADIENT:
        pull_back_formulas(weights, values, values_bar)
    return total


@helper
def set_weights(record: Record, values: Floats) -> bool:
    """Work out the weights. Return whether all are within the range that the sums can hold."""
    weights, is_within = record.weights.out, True
    evaluate_formulas(record.weights, values)
    for step in range(len(weights)):
        for cell in range(weights.shape[1]):
            is_within &= (weights[step, cell] > 1e-90) & (weights[step, cell] < 1e90)
    return is_within


@helper
def _sweep(record: Record, step: int) -> None:
    for _ in range(record.sweeps):
        sweep(record.cycles, step, record.tables[step], record.weights.out[step], record.random)


@helper
def _log_given_tables(record: Record, flags: int) -> float:
    total = 0.0
    for step in range(len(record.tables)):
        table, weights = record.tables[step], record.weights.out[step]
        weights_bar = record.weights.out_bar[step]
        if flags & REFRESH:
            _sweep(record, step)
        total -= log_divisor(table, weights, record.row_ends, weights_bar)
        for cell in range(len(table)):
            term, derivative = log_cell_factor(table[cell], weights[cell])
            total += term
            weights_bar[cell] += derivative
    return total


@helper
def _log_summed_out(record: Record, flags: int) -> float:
    """The approximate sum over all tables, or over those with the held support."""
    if flags & (REFRESH | REPORT):
        record.is_held[0], record.shift[0] = 0, 0.0
        reset_centres(record.whole.point)
    if flags & HOLD:
        record.is_held[0] = 1
        for step in range(len(record.tables)):
            hold_support(record.held, record.whole, step, record.random)
        reset_centres(record.held.point)
    current = record.held if record.is_held[0] else record.whole
    total = approximate(
        current.point, record.weights.out, record.weights.out_bar, flags & GRADIENT != 0
    )
    if flags & HOLD and math.isfinite(record.approximation[0] - total):
        record.shift[0] = record.approximation[0] - total
    # Paths are drawn at one posterior draw after another, and sweeps alone would lag behind them. So
    # `REPORT` carries the last sample along too, and never refuses.
    if flags & (FOLLOW | REPORT) and total > -math.inf:
        log_ratio = _log_estimate(record, current, False) - total
        if flags & FOLLOW and not log_ratio - record.log_ratio[0] > -exponential(record.random):
            return -math.inf
        _accept(record, current, total, log_ratio)
    if flags & REFRESH:
        for step in range(len(record.tables)):
            _sweep(record, step)
    if flags & (REFRESH | HOLD) and total > -math.inf:
        _accept(record, current, total, _log_estimate(record, current, True) - total)
    return float(total + record.shift[0])


@helper
def _log_estimate(record: Record, current: Sum, is_fresh: bool) -> float:
    """Estimate a sum from its last sample, or from a fresh one. That also chooses new tables."""
    (point, proposal, sample, tables), total = current, 0.0
    for step in range(len(tables)):
        weights = record.weights.out[step]
        arrange(proposal, point, step, weights)
        if is_fresh:
            draw_offsets(sample, proposal, step, tables[step], record.random)
        total += log_estimate(sample, proposal, step, tables[step], record.random)
        total -= log_divisor(record.tables[step], weights, record.row_ends, record.unused)
        for cell in range(len(weights)):
            if point.has_support and of_step(point.is_free, step, cell):
                total += math.log(weights[cell])
    return total


@helper
def _accept(record: Record, current: Sum, approximation: float, log_ratio: float) -> None:
    """Make these weights, and the tables that were chosen under them, the chain's."""
    record.approximation[0], record.log_ratio[0] = approximation, log_ratio
    for step in range(len(record.tables)):
        for cell in range(record.tables.shape[1]):
            chosen = current.sample.chosen[step, cell]
            record.tables[step, cell] += chosen - current.tables[step, cell]
            current.tables[step, cell] = chosen


@helper
def _write_path(record: Record) -> None:
    """Fill `path` (rows, compartments + transitions) from the data and the current tables."""
    size = record.states.shape[1]
    for row in range(len(record.path)):
        for column in range(size):
            record.path[row, column] = record.states[row, column]
        for transition, cell in enumerate(record.transition_cells):
            record.path[row, size + transition] = record.tables[row - 1, cell] if row else 0.0
