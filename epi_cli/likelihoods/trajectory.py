"""The ODE's solution, seen through the distributions under `observe`.

The gradient is the discrete adjoint of the fixed-step solver: exact for the numbers that the solver
computes, in one backward pass however many unknowns there are.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from epi_cli.arrays import Floats, IntMatrix, IntPointer, IntVector, Matrix, Pointer
from epi_cli.compiler.formulas import clear, pull_back_formulas
from epi_cli.compiler.generate import stepper_adjoint
from epi_cli.compiler.pointers import call, unpack
from epi_cli.data.dataset import Dataset
from epi_cli.jit import helper
from epi_cli.likelihoods.counters import Counters, counter_name, counters_of
from epi_cli.likelihoods.density import GRADIENT
from epi_cli.likelihoods.likelihood import Binding, Likelihood, Problem
from epi_cli.likelihoods.observations import observed_series
from epi_cli.likelihoods.scoring import Observed, Scoring, compile_scoring, score
from epi_cli.model.structure import total_name
from epi_cli.solvers.grid import Grid, make_grid
from epi_cli.solvers.jumps import IS_RESTART, ROW, SLOT, TARGET, jump_table, jump_times, make_jump
from epi_cli.solvers.registry import settle
from epi_cli.solvers.runge_kutta import TABLEAUS, Integration, integrate, make_integration
from epi_cli.solvers.system import System
from epi_cli.spec.tree import names_in


class _Gather(NamedTuple):
    """How the path gives each quantity that the distributions depend on: as a sum down one column."""

    columns: IntVector
    first: IntMatrix
    """The first path row of the sum, by quantity and data row."""
    last: IntVector
    is_total: IntVector
    """Whether the sum carries on from the previous data row's."""


class Record(NamedTuple):
    ode: Integration
    retreat: int
    initial_slots: IntVector
    jumps: IntMatrix
    path_bar: Matrix
    gather: _Gather
    scoring: Scoring
    pointwise: Matrix


def _bind(problem: Problem) -> Binding:
    system, model = problem.system, problem.system.model
    solver = settle(problem.solver, model, problem.progress)
    dataset = observed_series(model, problem.dataset, problem.progress)
    counters = counters_of(model, dataset)
    jumps = jump_times(system, 0, dataset.times[-1])
    marks = np.unique([0.0, *counters.all_starts, *dataset.times, *jumps])
    grid = make_grid(system.rates, marks, solver.dt)
    compile_record = partial(_compile, system, str(solver.method), dataset, counters, grid)
    return Binding(solver, dataset, model.observations, tuple(dataset.series), compile_record)


def _compile(
    system: System, method: str, dataset: Dataset, counters: Counters, grid: Grid
) -> Record:
    model = system.model
    last = np.searchsorted(grid.times, dataset.times)
    sums = {name: (index, last, 0) for index, name in enumerate(model.compartments, 1)}
    for index, name in enumerate(model.transition_names, 1 + len(model.compartments)):
        for counter, starts in enumerate(counters.starts):
            sums[counter_name(name, counter)] = index, np.searchsorted(grid.times, starts) + 1, 0
        sums[total_name(name)] = index, np.append(0, last[:-1]) + 1, 1
    distributions = counters.distributions
    mentioned = names_in(*(tree for each in distributions for tree in each.arguments))
    used = [name for name in sums if name in mentioned]
    columns, first, is_total = (np.array([sums[n][i] for n in used], np.int64) for i in range(3))
    ode = make_integration(system, grid, method)
    observed = Observed.of(dataset, model.observations)
    return Record(
        ode,
        stepper_adjoint(system.rates, model.stoichiometry, np.array(TABLEAUS[method])),
        system.initial_slots,
        jump_table(system, grid.times),
        np.zeros_like(ode.path),
        _Gather(columns, first.reshape(len(used), len(last)), last, is_total),
        compile_scoring(distributions, observed, dataset.times, used, system.layout),
        np.full((len(last), len(dataset.series)), np.nan),
    )


def log_likelihood(context: IntPointer, values: Pointer, values_bar: Pointer, flags: int) -> float:
    record = unpack(context, Record)
    last = len(record.pointwise) - 1
    if not solve(record, values, last):
        return -math.inf
    total = score(record.scoring, values, record.pointwise)
    if flags & GRADIENT and total > -math.inf:
        pull_back(record, values, values_bar, last)
    return total


@helper
def solve(record: Record, values: Floats, row: int) -> bool:
    """Integrate up to a row of the data, and fill what `observe` reads. Return whether that worked."""
    ode, jumps, end, first = record.ode, record.jumps, record.gather.last[row], 0
    for index in range(len(record.initial_slots)):
        ode.path[0, index + 1] = values[record.initial_slots[index]]
        if not ode.path[0, index + 1] >= 0.0:
            return False
    for jump in range(len(jumps) + 1):
        is_due = jump < len(jumps) and jumps[jump, ROW] <= end
        last = jumps[jump, ROW] if is_due else end
        if integrate(ode, values, first, last) < last:
            return False
        if is_due:
            count, first = values[jumps[jump, SLOT]], last
            if not (jumps[jump, IS_RESTART] or 0.0 <= count <= ode.path[last, 1]):
                return False
            make_jump(jumps[jump], count, ode.path[last, 1:])
        else:
            break
    _gather(record.gather, ode.path, record.scoring.arguments.rows)
    return True


@helper
def pull_back(record: Record, values: Floats, values_bar: Floats, row: int) -> None:
    """From the derivatives by the arguments under `observe`, up to `row`, to those by the values."""
    path_bar, jumps, end = record.path_bar, record.jumps, record.gather.last[row]
    pull_back_formulas(record.scoring.arguments, values, values_bar)
    _scatter(record.gather, record.scoring.arguments.rows_bar, path_bar)
    for jump in range(len(jumps) - 1, -2, -1):
        first = jumps[jump, ROW] if jump >= 0 else 0
        if first <= end:
            _retreat(record, values, values_bar, first, end)
            end = first
            if jump >= 0:
                target = jumps[jump, TARGET] + 1
                from_first = path_bar[end, 1] if target > 1 else 0.0
                values_bar[jumps[jump, SLOT]] += path_bar[end, target] - from_first
                path_bar[end, target] = (
                    from_first if jumps[jump, IS_RESTART] else path_bar[end, target]
                )
    for index in range(len(record.initial_slots)):
        values_bar[record.initial_slots[index]] += path_bar[0, index + 1]


@helper
def _retreat(record: Record, values: Floats, values_bar: Floats, first: int, last: int) -> None:
    ode, is_felt = record.ode, False
    for row in range(last, first - 1, -1):
        for column in range(record.path_bar.shape[1]):
            is_felt |= record.path_bar[row, column] != 0.0
        if is_felt:
            break
    for piece in range(len(ode.slots) - 1 if is_felt else -1, -1, -1):
        start, end = max(ode.bounds[piece], first), min(ode.bounds[piece + 1], last)
        if start < end:
            call(
                record.retreat,
                end - start,
                ode.path[start:],
                ode.stages[start:],
                record.path_bar[start:],
                values,
                ode.slots[piece],
                values_bar,
            )


@helper
def _gather(gather: _Gather, path: Matrix, rows: Matrix) -> None:
    for quantity in range(len(gather.columns)):
        value = 0.0
        for row in range(len(rows)):
            value = value if gather.is_total[quantity] else 0.0
            for step in range(gather.first[quantity, row], gather.last[row] + 1):
                value += path[step, gather.columns[quantity]]
            rows[row, quantity + 1] = max(value, 0.0)


@helper
def _scatter(gather: _Gather, rows_bar: Matrix, path_bar: Matrix) -> None:
    """The adjoint of `_gather`."""
    clear(path_bar)
    for quantity in range(len(gather.columns)):
        slope = 0.0
        for row in range(len(rows_bar) - 1, -1, -1):
            slope = rows_bar[row, quantity + 1] + (slope if gather.is_total[quantity] else 0.0)
            for step in range(gather.first[quantity, row], gather.last[row] + 1):
                path_bar[step, gather.columns[quantity]] += slope


TRAJECTORY = Likelihood(
    "trajectory",
    ("rk4", "euler"),
    _bind,
    log_likelihood,
    methods=("nuts", "metropolis", "map", "least_squares"),
    has_step_error=True,
    takes_jumps=True,
)
