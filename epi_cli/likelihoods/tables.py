"""Every compartment is seen at each row, but not who moved where.

Each step has a latent table, whose row sums are the counts before and whose column sums those after.
Given the Dirichlet weights, each compartment's split is Dirichlet-multinomial (`parts/table_moves.py`).

The tables and the weights hold each other in place, so updating them in turn, as `gibbs` does, crawls.
Under `nuts` they move together, by the surrogate transition method (Liu 2001, section 9.4):

1. `REFRESH` draws each table afresh, by Metropolis and from an importance sample around it. With `FOLLOW`
   it then holds the tables' support (`parts/table_support.py`), and draws a sample of tables with that.
2. NUTS moves the weights under a smooth approximation to the likelihood with those tables summed out
   (`parts/table_saddlepoint.py`). That is the value and the gradient that the sampler sees.
3. `FOLLOW` carries the sample to the new weights (`parts/table_importance.py`). It accepts the move with
   the new ratio of the sample's estimate to the approximation, over the old ratio. That is exact.

While no support is held, as in the search and early in warm-up, the approximation is to the whole sum.
If nearly every move is refused, NUTS turns `is_marginal` off, and updates the weights given the tables.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from epi_cli.arrays import Floats, IntPointer, IntVector, Matrix, Pointer, Vector
from epi_cli.compiler.formulas import (
    Formulas,
    compile_formulas,
    evaluate_formulas,
    pull_back_formulas,
)
from epi_cli.compiler.lowering import lower
from epi_cli.compiler.native import kernel
from epi_cli.compiler.pointers import unpack
from epi_cli.data.dataset import Dataset
from epi_cli.density.density import FOLLOW, GRADIENT, REFRESH, REPORT
from epi_cli.density.vectors import copy_vector
from epi_cli.errors import InputError
from epi_cli.jit import helper
from epi_cli.likelihoods.likelihood import Binding, Evaluation, Likelihood, Problem
from epi_cli.likelihoods.parts.margins import chordless_cycles, feasible_table, freedom_of
from epi_cli.likelihoods.parts.states import even_step, whole_states
from epi_cli.likelihoods.parts.table_importance import (
    SAMPLES,
    draw_free_offsets,
    draw_offsets,
    log_estimate,
)
from epi_cli.likelihoods.parts.table_moves import Cycles, log_cell_factor, log_divisor, sweep
from epi_cli.likelihoods.parts.table_proposal import arrange
from epi_cli.likelihoods.parts.table_saddlepoint import (
    approximate,
    of_step,
    reset_centres,
)
from epi_cli.likelihoods.parts.table_support import Sum, hold_support, make_sum, take_chosen
from epi_cli.model.autoregression import autoregression, cells_of, dirichlet_weights
from epi_cli.model.structure import Model
from epi_cli.rng.streams import Purpose, replicate_states
from epi_cli.rng.variates import exponential
from epi_cli.solvers.system import System
from epi_cli.spec.schema.fit import FitSpec

_SHUFFLES = 300
_EVALUATED_SAMPLES = 200


class _Record(NamedTuple):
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


def _first_tables(model: Model, dataset: Dataset, states: Floats) -> Floats:
    """For each step, one table (cells,) that leads from its first state to the next."""
    cells = [(cell.source, cell.target) for cell in cells_of(model)]
    idle = [(index, index) for index in range(states.shape[1]) if (index, index) not in cells]
    tables = []
    for row in range(1, len(states)):
        table = feasible_table(cells + idle, states[row - 1], states[row])
        if table is None:
            raise InputError(
                f"no whole numbers of the model's moves lead from the row before to the counts of "
                f"{model.timeline.label(dataset.times[row])}, at {dataset.places[row]}.",
                "Check that row, or add the transition that it needs. Nobody moves twice between rows.",
                key=("data", "series"),
            )
        tables.append(table[: len(cells)])
    return np.array(tables)


def _bind(problem: Problem) -> Binding:
    model = problem.system.model
    dataset, states = whole_states(model, problem.dataset, "tables", problem.progress)
    dt = even_step(model, dataset.times, dataset.places, problem.solver.dt, "tables")
    if dataset.times[0] > 0:
        raise InputError(
            "the tables likelihood starts from the first row.",
            f"Set it to {model.timeline.moment(dataset.times[0])}.",
            key=("time", "start"),
        )
    cycles = chordless_cycles([(cell.source, cell.target) for cell in cells_of(model)])
    tables = _first_tables(model, dataset, states)
    record = partial(_compile, problem.system, problem.fit, dataset.times, states, tables, cycles)
    solver = problem.solver.model_copy(update={"dt": dt})
    return Binding(
        solver=solver,
        dataset=dataset,
        distributions=dict.fromkeys(dataset.series),
        terms=(),
        compile=record,
        path_times=dataset.times,
        contrasts=_log_odds(model, problem.fit.tables.basis == "spline"),
        evaluate=lambda values, seed: _evaluate(record(), values, seed),
    )


def _log_odds(model: Model, is_spline: bool) -> tuple[tuple[int, int, int], ...]:
    """The contrasts that turn an exit's coefficients into its log odds against staying, knot by knot.

    Where an exit is shut, those have a long flat tail. A spline's first coefficient is a level that the
    others are added to.
    """
    cells = cells_of(model)
    places = {
        cell: [at for at, each in enumerate(model.estimated) if each.parameter == f"b_{cell.name}"]
        for cell in cells
    }
    staying = {cell.source: places[cell] for cell in cells if cell.source == cell.target}
    levels = [(at, own[0], 1) for own in places.values() for at in own[1:] if is_spline]
    odds = [
        (at, other, -1)
        for cell in cells
        if cell.source != cell.target
        for at, other in zip(places[cell], staying[cell.source], strict=True)
    ]
    return (*levels, *odds)


def _padded_cycles(model: Model, cycles: list[list[int]], states: Floats) -> Cycles:
    sources, targets = np.array([(cell.source, cell.target) for cell in cells_of(model)]).T
    room = np.minimum(states[:-1, sources], states[1:, targets])
    reaches = np.array([room[:, cycle].min(axis=1) for cycle in cycles]).reshape(-1, len(room)).T
    padded = np.full((len(cycles), max(map(len, cycles), default=0) + 1), -1, np.int64)
    for row, cycle in zip(padded, cycles, strict=True):
        row[: len(cycle)] = cycle
    return Cycles(cells=padded, log_reaches=np.ascontiguousarray(np.log(reaches + 2)))


def _compile(
    system: System,
    settings: FitSpec,
    times: Floats,
    states: Floats,
    tables: Floats,
    cycles: list[list[int]],
) -> _Record:
    model, cells = system.model, cells_of(system.model)
    lowered = lower(dirichlet_weights(model), ("t", *model.compartments), system.layout)
    weights = compile_formulas(lowered, times[:-1])
    weights.rows[:, 1:] = states[:-1]
    names, ends = [cell.name for cell in cells], [(cell.source, cell.target) for cell in cells]
    freedoms = [freedom_of(ends, table) for table in tables]
    row_ends = np.flatnonzero([source == target for source, target in ends]) + 1
    own = tables.copy()
    record = _Record(
        weights=weights,
        tables=own,
        row_ends=row_ends,
        cycles=_padded_cycles(model, cycles, states),
        sweeps=settings.tables.sweeps,
        is_marginal=np.array([settings.method != "gibbs"], np.int64),
        whole=make_sum(freedoms, row_ends, own, has_support=False),
        held=make_sum(freedoms, row_ends, tables.copy(), has_support=True),
        is_held=np.zeros(1, np.int64),
        shift=np.zeros(1),
        log_ratio=np.zeros(1),
        unused=np.zeros(len(cells)),
        random=replicate_states(0, Purpose.STARTS, 0, 1)[0],
        states=np.ascontiguousarray(states),
        transition_cells=np.array([names.index(name) for name in model.transition_names]),
        path=np.zeros((len(times), system.path_width)),
        pointwise=np.zeros((0, 0)),
    )
    _shuffle(record.cycles, record.tables, np.ones(len(cells)), record.random)
    return record


@kernel
def _shuffle(cycles: Cycles, tables: Matrix, ones: Vector, random: IntVector) -> None:
    """Move the tables as if all were equally likely, which is a better start than a corner."""
    for step in range(len(tables)):
        for _ in range(_SHUFFLES):
            sweep(cycles, step, tables[step], ones, random)


def log_likelihood(context: IntPointer, values: Pointer, values_bar: Pointer, flags: int) -> float:
    """The approximate log probability of the data, or the exact one of the current tables."""
    record = unpack(context, _Record)
    if not _set_weights(record, values):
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
def _set_weights(record: _Record, values: Floats) -> bool:
    """Work out the weights. Return whether all are within the range that the sums can hold."""
    weights, is_within = record.weights.out, True
    evaluate_formulas(record.weights, values)
    for step in range(len(weights)):
        for cell in range(weights.shape[1]):
            is_within &= (weights[step, cell] > 1e-90) & (weights[step, cell] < 1e90)
    return is_within


@helper
def _sweep(record: _Record, step: int) -> None:
    for _ in range(record.sweeps):
        sweep(record.cycles, step, record.tables[step], record.weights.out[step], record.random)


@helper
def _log_given_tables(record: _Record, flags: int) -> float:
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
def _log_summed_out(record: _Record, flags: int) -> float:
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
def _draw_tables(record: _Record, flags: int, has_centres: bool) -> None:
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
def _follow(record: _Record, approximation: float, flags: int) -> bool:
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


def _evaluate(record: _Record, values: Floats, seed: int) -> Evaluation:
    """The sum over all tables, from many independent importance samples of each step."""
    record.random[:] = replicate_states(seed, Purpose.PATHS, 0, 1)[0]
    logs = np.full((_EVALUATED_SAMPLES, len(record.tables)), -np.inf)
    _sample_steps(record, values, logs)
    means = np.logaddexp.reduce(logs, axis=0) - math.log(len(logs))
    if not np.isfinite(means).all():
        return Evaluation(-math.inf)
    variances = np.exp(logs - means).var(axis=0, ddof=1) / len(logs)
    return Evaluation(float(means.sum()), math.sqrt(variances.sum()))


@kernel
def _sample_steps(record: _Record, values: Vector, logs: Matrix) -> None:
    """Fill `logs` (samples, steps) with the logs of unbiased estimates of each step's probability."""
    point, proposal, sample, _ = record.whole
    if not _set_weights(record, values):
        return
    if not approximate(point, record.weights.out, record.weights.out_bar, False) > -math.inf:
        return
    for step in range(len(record.tables)):
        table, weights = record.tables[step], record.weights.out[step]
        arrange(proposal, point, step, weights)
        divisor = log_divisor(table, weights, record.row_ends, record.unused) + math.log(SAMPLES)
        for index in range(len(logs)):
            draw_free_offsets(sample, proposal, step, record.random)
            estimate = log_estimate(sample, proposal, step, table, record.random)
            logs[index, step] = estimate - divisor


@helper
def _write_path(record: _Record) -> None:
    """Fill `path` (rows, compartments + transitions) from the data and the current tables."""
    size = record.states.shape[1]
    for row in range(len(record.path)):
        for column in range(size):
            record.path[row, column] = record.states[row, column]
        for transition, cell in enumerate(record.transition_cells):
            record.path[row, size + transition] = record.tables[row - 1, cell] if row else 0.0


TABLES = Likelihood(
    name="tables",
    solvers=("binomial",),
    bind=_bind,
    log_likelihood=log_likelihood,
    methods=("nuts", "gibbs"),
    steps_by_row=True,
    hidden=("tables", "random", "is_marginal"),
    custom_model=autoregression,
)
