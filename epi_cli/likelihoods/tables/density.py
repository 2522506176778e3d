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
from epi_cli.density.density import FOLLOW, GRADIENT, REFRESH, REPORT
from epi_cli.density.vectors import copy_vector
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
from epi_cli.likelihoods.tables.support import Sum, hold_support, take_chosen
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
    log_ratio: Vector
    """(1,): the log of its estimate over its approximation there."""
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
    """The approximate sum over all tables, or over those with the held support.

    `REFRESH` and `REPORT` drop any support and draw the tables. `REFRESH | FOLLOW` then holds theirs,
    and `FOLLOW` alone accepts or refuses a move. Each sum is written once, since it is long to compile.
    """
    weights, whole, held = record.weights, record.whole, record.held
    total, needs_gradient = 0.0, flags & GRADIENT != 0
    if flags & (REFRESH | REPORT):
        record.is_held[0] = 0
        reset_centres(whole.point)
    if not record.is_held[0]:
        total = approximate(whole.point, weights.out, weights.out_bar, needs_gradient)
    if flags & (REFRESH | REPORT):
        _draw_tables(record, flags, total > -math.inf)
    if flags & REFRESH and flags & FOLLOW:
        record.is_held[0] = 1
        for step in range(len(record.tables)):
            hold_support(held, whole, step, record.random)
        reset_centres(held.point)
    if not record.is_held[0]:
        return total
    given = approximate(held.point, weights.out, weights.out_bar, needs_gradient)
    if flags & REFRESH:
        record.shift[0] = total - given if math.isfinite(total - given) else 0.0
    if flags & FOLLOW and not (given > -math.inf and _follow(record, given, flags)):
        return -math.inf
    return float(given + record.shift[0])


@helper
def _draw_tables(record: Record, flags: int, has_centres: bool) -> None:
    """Draw the tables given the weights.

    Paths are drawn at one posterior draw after another, and sweeps alone would lag behind them. So under
    `REPORT` the tables are first taken from the last sample, as it is under these weights.
    """
    point, proposal, sample, tables = record.whole
    for step in range(len(tables)):
        if has_centres:
            arrange(proposal, point, step, record.weights.out[step])
        if has_centres and flags & REPORT:
            log_estimate(sample, proposal, step, tables[step], record.random)
            copy_vector(sample.chosen[step], tables[step])
        if flags & REFRESH:
            _sweep(record, step)
        if has_centres and flags & REFRESH:
            draw_offsets(sample, proposal, step, tables[step], record.random)
            log_estimate(sample, proposal, step, tables[step], record.random)
            copy_vector(sample.chosen[step], tables[step])


@helper
def _follow(record: Record, approximation: float, flags: int) -> bool:
    """Estimate the sum given the support: from a new sample, or else to accept or refuse a move."""
    (point, proposal, sample, tables), log_ratio = record.held, -approximation
    for step in range(len(tables)):
        weights = record.weights.out[step]
        arrange(proposal, point, step, weights)
        if flags & REFRESH:
            draw_offsets(sample, proposal, step, tables[step], record.random)
        log_ratio += log_estimate(sample, proposal, step, tables[step], record.random)
        log_ratio -= log_divisor(record.tables[step], weights, record.row_ends, record.unused)
        for cell in range(len(weights)):
            if of_step(point.is_free, step, cell):
                log_ratio += math.log(weights[cell])
    if flags & REFRESH:
        record.log_ratio[0] = log_ratio
    elif log_ratio - record.log_ratio[0] > -exponential(record.random):
        take_chosen(record.held, record.whole)
    else:
        return False
    return True


@helper
def _write_path(record: Record) -> None:
    """Fill `path` (rows, compartments + transitions) from the data and the current tables."""
    size = record.states.shape[1]
    for row in range(len(record.path)):
        for column in range(size):
            record.path[row, column] = record.states[row, column]
        for transition, cell in enumerate(record.transition_cells):
            record.path[row, size + transition] = record.tables[row - 1, cell] if row else 0.0
