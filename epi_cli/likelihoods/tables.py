"""Every compartment is seen at each row, but not who moved where.

Each step has a hidden table, whose row sums are the counts before and whose column sums those
after. Given the tables, each compartment's split is Dirichlet-multinomial, with an exact gradient.
Given the coefficients, each table moves by Metropolis around the cycles of its cells.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from epi_cli.arrays import Floats, IntMatrix, IntPointer, IntVector, Matrix, Pointer, Vector
from epi_cli.compiler.native import kernel
from epi_cli.compiler.pointers import Packed, unpack
from epi_cli.data.dataset import Dataset
from epi_cli.density.density import GRADIENT, REFRESH, REPORT
from epi_cli.errors import InputError
from epi_cli.jit import helper
from epi_cli.likelihoods.likelihood import Binding, Likelihood, Problem
from epi_cli.likelihoods.parts.margins import chordless_cycles, feasible_table
from epi_cli.likelihoods.parts.states import even_step, whole_states
from epi_cli.model.autoregression import autoregression, basis, cells_of
from epi_cli.model.families.special import log_rising_factorial
from epi_cli.model.structure import Model
from epi_cli.rng.streams import Purpose, replicate_states
from epi_cli.rng.variates import exponential, uniform
from epi_cli.spec.schema.fit import TablesSpec

_SHUFFLES = 300


class _Record(NamedTuple):
    basis: Matrix
    """(steps, terms). A cell's log weight is this times its coefficients, which are the unknowns."""
    tables: Matrix
    """(steps, cells): the latent counts. `model/autoregression.py` defines the cells."""
    weights: Matrix
    """(steps, cells): the Dirichlet weights."""
    row_ends: IntVector
    """One past each compartment's last cell."""
    cycles: IntMatrix
    """Each row lists a cycle's cells, padded with -1."""
    log_reaches: Matrix
    """By step and cycle: the log of the largest move that the margins could allow."""
    sweeps: int
    factorials: Vector
    """Holds the sum of the logs of the cells' factorials."""
    random: IntVector
    states: Matrix
    """(rows, compartments): the data."""
    transition_cells: IntVector
    """(transitions,): the cell of each."""
    log_weights_bar: Vector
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
    record = partial(
        _compile,
        model,
        problem.fit.tables,
        dataset.times,
        states,
        _first_tables(model, dataset, states),
        cycles,
    )
    solver = problem.solver.model_copy(update={"dt": dt})
    return Binding(
        solver=solver,
        dataset=dataset,
        distributions=dict.fromkeys(dataset.series),
        terms=(),
        compile=record,
        path_times=dataset.times,
    )


def _compile(
    model: Model,
    spec: TablesSpec,
    times: Floats,
    states: Floats,
    tables: Floats,
    cycles: list[list[int]],
) -> _Record:
    cells = cells_of(model)
    sources, targets = np.array([(cell.source, cell.target) for cell in cells]).T
    room = np.minimum(states[:-1, sources], states[1:, targets])
    reaches = np.array([room[:, cycle].min(axis=1) for cycle in cycles]).reshape(-1, len(room)).T
    longest = max(map(len, cycles), default=0)
    padded = np.full((len(cycles), longest + 1), -1, np.int64)
    for row, cycle in zip(padded, cycles, strict=True):
        row[: len(cycle)] = cycle
    record = _Record(
        basis=np.ascontiguousarray(basis(spec, list(model.phases.values()), times[1:], times[-1])),
        tables=tables.copy(),
        weights=np.ones_like(tables),
        row_ends=np.flatnonzero(sources == targets) + 1,
        cycles=padded,
        log_reaches=np.ascontiguousarray(np.log(reaches + 2)),
        sweeps=spec.sweeps,
        factorials=np.zeros(1),
        random=replicate_states(0, Purpose.STARTS, 0, 1)[0],
        states=np.ascontiguousarray(states),
        transition_cells=np.array(
            [[cell.name for cell in cells].index(name) for name in model.transition_names]
        ),
        log_weights_bar=np.zeros(len(cells)),
        path=np.zeros((len(times), states.shape[1] + len(model.transitions))),
        pointwise=np.zeros((0, 0)),
    )
    # With all weights 1 the tables become uniform, which is a better start than a corner.
    packed = Packed(record)
    _shuffle(packed.address)
    return record


@kernel
def _shuffle(context: int) -> None:
    """Run many sweeps, so that the tables forget the corner where they were found."""
    _refresh(unpack(context, _Record), _SHUFFLES)


def log_likelihood(context: IntPointer, values: Pointer, values_bar: Pointer, flags: int) -> float:
    """The log probability of the current tables, up to a constant. Under `REFRESH` they move first."""
    record = unpack(context, _Record)
    (steps, cells), terms = record.tables.shape, record.basis.shape[1]
    for step in range(steps):
        for cell in range(cells):
            exponent = 0.0
            for term in range(terms):
                exponent += record.basis[step, term] * values[cell * terms + term]
            if not abs(exponent) < 200.0:
                return -math.inf
            record.weights[step, cell] = math.exp(exponent)
    if flags & REFRESH:
        _refresh(record, record.sweeps)
    if flags & REPORT:
        _write_path(record)
    total = -record.factorials[0]
    for step in range(steps):
        total += _log_probability_of_table(record, step)
        if flags & GRADIENT:
            for cell in range(cells):
                for term in range(terms):
                    values_bar[cell * terms + term] += (
                        record.log_weights_bar[cell] * record.basis[step, term]
                    )
    return float(total)


@helper
def _log_probability_of_table(record: _Record, step: int) -> float:
    """One step's Dirichlet-multinomial log probability, apart from the factorials.

    With the rising factorial (a)_n, each compartment adds sum(log (weight)_count) over its cells, less
    log (total weight)_(total count). The derivatives by the log weights go to `log_weights_bar`.
    """
    weights, counts, total, first = record.weights[step], record.tables[step], 0.0, 0
    for end in record.row_ends:
        weight = members = 0.0
        for cell in range(first, end):
            weight, members = weight + weights[cell], members + counts[cell]
        whole, whole_slope = log_rising_factorial(weight, members)
        for cell in range(first, end):
            part, slope = log_rising_factorial(weights[cell], counts[cell])
            total += part
            record.log_weights_bar[cell] = weights[cell] * (slope - whole_slope)
        total, first = total - whole, end
    return total


@helper
def _refresh(record: _Record, sweeps: int) -> None:
    """Try `sweeps` moves around every cycle of every table, and update `factorials`."""
    factorials = 0.0
    for step in range(len(record.tables)):
        for _ in range(sweeps):
            for cycle in range(len(record.cycles)):
                _move_around_cycle(record, step, cycle)
        for count in record.tables[step]:
            factorials += math.lgamma(count + 1.0)
    record.factorials[0] = factorials


@helper
def _move_around_cycle(record: _Record, step: int, cycle: int) -> None:
    """A Metropolis move that adds and subtracts one number in turn around a cycle, keeping the margins.

    Its size is log-uniform, since the right one may be anything from 1 to the margins themselves.
    """
    counts, cells = record.tables[step], record.cycles[cycle]
    level = 2.0 * uniform(record.random) - 1.0
    size = math.copysign(math.floor(math.exp(abs(level) * record.log_reaches[step, cycle])), level)
    log_odds, length = 0.0, 0
    while cells[length] >= 0:
        if counts[cells[length]] + (-size if length & 1 else size) < 0.0:
            return
        length += 1
    for index in range(length):
        cell, change = cells[index], -size if index & 1 else size
        lower = counts[cell] + min(change, 0.0)
        rise = log_rising_factorial(lower + record.weights[step, cell], abs(size))[0]
        rise -= log_rising_factorial(lower + 1.0, abs(size))[0]
        log_odds += rise if change > 0.0 else -rise
    if log_odds > -exponential(record.random):
        for index in range(length):
            counts[cells[index]] += -size if index & 1 else size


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
    hidden=("tables", "factorials", "random"),
    own_model=autoregression,
    sweeps_per_path=2,
)
