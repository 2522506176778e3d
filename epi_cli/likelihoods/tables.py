"""Every compartment is seen at each row, but not who moved where.

Each step has a latent table, whose row sums are the counts before and whose column sums those after.
Given the Dirichlet weights, each compartment's split is Dirichlet-multinomial (`parts/table_moves.py`).

The tables and the weights hold each other in place, so updating them in turn, as `gibbs` does, crawls.
Under `nuts` they move together, by the surrogate transition method (Liu 2001, section 9.4):

1. `REFRESH` moves each table by Metropolis, and draws an importance sample of tables around it.
2. NUTS moves the weights under a smooth approximation to the likelihood with the tables summed out
   (`parts/table_saddlepoint.py`). That is the value and the gradient that the sampler sees.
3. `FOLLOW` carries the sample to the new weights (`parts/table_importance.py`). It accepts the move with
   the new ratio of the sample's estimate to the approximation, over the old ratio. That is exact.

Where many weights are under 1 the estimate is noisy, and nearly every move may be refused. NUTS then
turns `is_marginal` off, and updates the weights given the tables.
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
    Sample,
    draw_free_offsets,
    draw_offsets,
    log_estimate,
)
from epi_cli.likelihoods.parts.table_moves import Cycles, log_cell_factor, log_divisor, sweep
from epi_cli.likelihoods.parts.table_saddlepoint import (
    Saddlepoint,
    find_centre,
    log_sum,
    reset_centre,
)
from epi_cli.model.autoregression import autoregression, cells_of, dirichlet_weights
from epi_cli.model.structure import Model
from epi_cli.rng.streams import Purpose, replicate_states
from epi_cli.rng.variates import exponential
from epi_cli.solvers.system import System
from epi_cli.spec.schema.fit import FitSpec

_SHUFFLES = 300
_EVALUATED_SAMPLES = 200
LEAST_WEIGHT = 1e-3
"""The approximation adds this to each weight, so that a cell that is never used keeps a centre."""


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
    saddlepoint: Saddlepoint
    raised: Vector
    """(cells,): one step's weights plus `LEAST_WEIGHT`."""
    unused: Vector
    sample: Sample
    log_ratio: Vector
    """(1,): the log of the sample's estimate over the approximation, as of the last `REFRESH`."""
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
        evaluate=lambda values, seed: _evaluate(record(), values, seed),
    )


def _padded_cycles(model: Model, cycles: list[list[int]], states: Floats) -> Cycles:
    sources, targets = np.array([(cell.source, cell.target) for cell in cells_of(model)]).T
    room = np.minimum(states[:-1, sources], states[1:, targets])
    reaches = np.array([room[:, cycle].min(axis=1) for cycle in cycles]).reshape(-1, len(room)).T
    padded = np.full((len(cycles), max(map(len, cycles), default=0) + 1), -1, np.int64)
    for row, cycle in zip(padded, cycles, strict=True):
        row[: len(cycle)] = cycle
    return Cycles(cells=padded, log_reaches=np.ascontiguousarray(np.log(reaches + 2)))


def _saddlepoint(model: Model, tables: Floats) -> Saddlepoint:
    cells = [(cell.source, cell.target) for cell in cells_of(model)]
    freedoms = [freedom_of(cells, table) for table in tables]
    most = max(len(freedom.pivots) for freedom in freedoms)
    bases, pivots = (
        np.zeros((len(tables), most, len(cells))),
        np.zeros((len(tables), most), np.int64),
    )
    for step, freedom in enumerate(freedoms):
        bases[step, : len(freedom.pivots)] = freedom.basis
        pivots[step, : len(freedom.pivots)] = freedom.pivots
    interiors = np.array([freedom.interior for freedom in freedoms])
    return Saddlepoint(
        freedoms=np.array([len(freedom.pivots) for freedom in freedoms]),
        bases=bases,
        pivots=pivots,
        is_free=np.array(bases.any(axis=1), np.int64),
        interiors=interiors,
        centres=interiors.copy(),
        factors=np.zeros((len(tables), most, most)),
        curvatures=np.zeros(len(cells)),
        by_cell=np.zeros(len(cells)),
        by_cycle=np.zeros(most),
        by_log_curvature=np.zeros(len(cells)),
        whitened=np.zeros((len(cells), most)),
        coupling=np.zeros((most, most)),
    )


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
    saddlepoint, names = _saddlepoint(model, tables), [cell.name for cell in cells]
    record = _Record(
        weights=weights,
        tables=tables.copy(),
        row_ends=np.flatnonzero([cell.source == cell.target for cell in cells]) + 1,
        cycles=_padded_cycles(model, cycles, states),
        sweeps=settings.tables.sweeps,
        is_marginal=np.array([settings.method != "gibbs"], np.int64),
        saddlepoint=saddlepoint,
        raised=np.zeros(len(cells)),
        unused=np.zeros(len(cells)),
        sample=Sample(
            offsets=np.zeros((len(tables), SAMPLES, len(saddlepoint.by_cycle))),
            chosen=tables.copy(),
            table=np.zeros(len(cells)),
        ),
        log_ratio=np.zeros(1),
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
    weights, weights_bar = record.weights.out, record.weights.out_bar
    evaluate_formulas(record.weights, values)
    for step in range(len(weights)):
        for cell in range(weights.shape[1]):
            if not 1e-90 < weights[step, cell] < 1e90:
                return -math.inf
    is_marginal = record.is_marginal[0] or flags & REPORT
    total = log_ratio = 0.0
    for step in range(len(weights)):
        table = record.tables[step]
        if flags & REPORT:
            _carry(record, step)
        if flags & REFRESH:
            for _ in range(record.sweeps):
                sweep(record.cycles, step, table, weights[step], record.random)
        if is_marginal:
            approximate, estimate = _sum_over_tables(record, step, flags)
            total += approximate
            log_ratio += estimate - approximate
        else:
            total -= log_divisor(table, weights[step], record.row_ends, weights_bar[step])
            for cell in range(len(table)):
                term, derivative = log_cell_factor(table[cell], weights[step, cell])
                total += term
                weights_bar[step, cell] += derivative
    if not total > -math.inf:
        return -math.inf
    if is_marginal and flags & (REFRESH | FOLLOW):
        if flags & FOLLOW and not log_ratio - record.log_ratio[0] > -exponential(record.random):
            return -math.inf
        record.log_ratio[0] = log_ratio
        for step in range(len(weights)):
            copy_vector(record.sample.chosen[step], record.tables[step])
    if flags & REPORT:
        _write_path(record)
    if flags & GRADIENT:
        pull_back_formulas(record.weights, values, values_bar)
    return total


@helper
def _centre(record: _Record, step: int) -> bool:
    """Find the saddlepoint for one step's weights, which are left in `raised`."""
    for cell in range(len(record.raised)):
        record.raised[cell] = record.weights.out[step, cell] + LEAST_WEIGHT
    return find_centre(record.saddlepoint, step, record.raised)


@helper
def _carry(record: _Record, step: int) -> None:
    """Take a table from the last sample as it is under these weights.

    Paths are drawn at one posterior draw after another, and sweeps alone would lag behind them.
    """
    if _centre(record, step):
        weights, table = record.weights.out[step], record.tables[step]
        log_estimate(record.sample, record.saddlepoint, step, weights, table, record.random)
        copy_vector(record.sample.chosen[step], table)


@helper
def _sum_over_tables(record: _Record, step: int, flags: int) -> tuple[float, float]:
    """One step's approximate log probability; and under `REFRESH` or `FOLLOW`, the sample's estimate."""
    point, table, raised = record.saddlepoint, record.tables[step], record.raised
    weights, weights_bar = record.weights.out[step], record.weights.out_bar[step]
    if flags & REFRESH:
        reset_centre(point, step)
    if not _centre(record, step):
        return -math.inf, 0.0
    approximate = -log_divisor(table, raised, record.row_ends, weights_bar)
    approximate += log_sum(point, step, raised, weights_bar)
    if not flags & (REFRESH | FOLLOW):
        return approximate, 0.0
    if flags & REFRESH:
        draw_offsets(record.sample, point, step, table, record.random)
    estimate = log_estimate(record.sample, point, step, weights, table, record.random)
    return approximate, estimate - log_divisor(table, weights, record.row_ends, record.unused)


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
    evaluate_formulas(record.weights, values)
    point, sample = record.saddlepoint, record.sample
    for step in range(len(record.tables)):
        table, weights = record.tables[step], record.weights.out[step]
        for cell in range(len(weights)):
            if not 1e-90 < weights[cell] < 1e90:
                return
        if not _centre(record, step):
            return
        divisor = log_divisor(table, weights, record.row_ends, record.unused) + math.log(SAMPLES)
        for index in range(len(logs)):
            draw_free_offsets(sample, point, step, record.random)
            estimate = log_estimate(sample, point, step, weights, table, record.random)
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
