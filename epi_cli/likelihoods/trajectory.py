"""The ODE's solution, seen through the distributions under `observe`.

The log likelihood L is computed in three stages:

1. `solve` integrates the ODE by fixed steps, and applies any introductions and restarts.
   The result is the *path*: the state at each time of the solver's grid, and each step's flows.
2. `_gather` reads what `observe` needs off the path at each row of data: a compartment's size, or a
   transition's flows summed over the row's period. `delays/` adds any delayed counts.
3. `score` evaluates the distributions' arguments from those, and adds up the log densities.

The gradient is the *discrete adjoint* of the same stages: the chain rule, applied to the very
arithmetic that they did, from last to first (Griewank and Walther 2008). A name that ends in `_bar` is
dL/d(that array). So the gradient is exact for the solver's own numbers, whatever the step, and takes
one backward pass however many parameters are estimated. No adjoint ODE is solved. For the times at
which policies switch, see `solvers/parts/switching_steps.py`; and for delayed rates, `delays/rates.py`.
"""

import math
from collections.abc import Iterable
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from epi_cli.arrays import (
    Floats,
    Integers,
    IntMatrix,
    IntPointer,
    IntVector,
    Matrix,
    Pointer,
    Vector,
)
from epi_cli.compiler.formulas import pull_back_formulas
from epi_cli.compiler.pointers import call, unpack
from epi_cli.data.dataset import Dataset
from epi_cli.density.density import GRADIENT
from epi_cli.jit import helper
from epi_cli.likelihoods.delays.convolution import spacing_for
from epi_cli.likelihoods.delays.rate_steps import with_delayed_rates
from epi_cli.likelihoods.delays.rates import bins_per_day, make_delayed_rates
from epi_cli.likelihoods.delays.rows import (
    DelayedRows,
    Placement,
    compile_delayed_rows,
    delayed_quantities,
    source_columns,
)
from epi_cli.likelihoods.likelihood import Binding, Likelihood, Problem
from epi_cli.likelihoods.parts.counters import Counters, counter_name, counters_of
from epi_cli.likelihoods.parts.observations import observed_series
from epi_cli.likelihoods.parts.scoring import Observed, Scoring, compile_scoring, score
from epi_cli.model.structure import Model, total_name
from epi_cli.solvers.events import (
    Events,
    apply_event,
    event_times,
    events_within,
    note_sources,
    pull_back_event,
)
from epi_cli.solvers.parts.grid import Grid, make_grid
from epi_cli.solvers.parts.integration import Integration, integrate
from epi_cli.solvers.registry import resolve_solver
from epi_cli.solvers.runge_kutta import RK4, make_integration
from epi_cli.solvers.system import System
from epi_cli.spec.schema.solver import SolverSpec
from epi_cli.spec.timeline import with_multiples
from epi_cli.spec.tree import names_in


class _Gather(NamedTuple):
    """How the path gives each *quantity* that `observe` reads: as a sum down one of its columns.

    For a compartment, the sum has just the one term at the data's time.
    """

    columns: IntVector
    """(quantities,): the column of the path."""
    first: IntMatrix
    """(quantities, rows of data): the row of the path at which the sum begins."""
    last: IntVector
    """(rows of data,): the row of the path at which it ends, which is at the data's time."""
    is_total: IntVector
    """(quantities,): whether each sum carries on from that of the row before, as a cumsum does."""
    read: IntVector
    """The path's `columns`, and the ones that delayed counts follow."""


class Record(NamedTuple):
    ode: Integration
    initial_slots: IntVector
    """(states,): where the initial counts are in the vector of values."""
    events: Events
    source_sizes: Vector
    """How many were in each of the events' sources, just before the event."""
    path_bar: Matrix
    """The adjoint of `ode.path`, with its shape."""
    joins: IntVector
    """The rows of `path_bar` that a pull-back may write to, at breaks, events and delays' bins."""
    has_memory: int
    """Whether rates depend on the past, so that a restart does not cut it off."""
    gather: _Gather
    delayed: DelayedRows
    scoring: Scoring
    pointwise: Matrix
    """(rows of data, series): the terms of the log likelihood."""


def _bind(problem: Problem) -> Binding:
    system, model = problem.system, problem.system.model
    solver = resolve_solver(problem.solver, model, problem.progress)
    solver = solver.model_copy(update={"dt": solver.dt or RK4.default_step(model.timeline)})
    dataset = observed_series(model, problem.dataset, problem.progress)
    counters = counters_of(model, dataset)
    events = event_times(system, 0, dataset.times[-1])
    marks = np.unique([0.0, *counters.all_starts, *dataset.times, *events])
    if model.delayed_rates:
        marks = with_multiples(marks, 1 / bins_per_day(solver.dt, model.timeline))
    grid = make_grid(system.rates, marks, solver.dt)
    compile_record = partial(_compile, system, solver, dataset, counters, grid)
    return Binding(
        solver=solver,
        dataset=dataset,
        distributions=model.observations,
        terms=tuple(dataset.series),
        compile=compile_record,
    )


def _plan_gather(
    model: Model, dataset: Dataset, counters: Counters, grid: Grid
) -> tuple[list[str], _Gather]:
    """The names of the quantities that `observe` reads, and how the path gives them."""
    last = np.searchsorted(grid.times, dataset.times)
    size, transitions = len(model.states), model.transition_names
    columns: dict[str, int] = {}
    first: dict[str, Integers] = {}

    def offer(names: Iterable[str], first_column: int, rows: Integers) -> None:
        for column, name in enumerate(names, first_column):
            columns[name], first[name] = column, rows

    offer(model.states, 1, last)
    for counter, starts in enumerate(counters.starts):
        names = (counter_name(transition, counter) for transition in transitions)
        offer(names, 1 + size, np.searchsorted(grid.times, starts) + 1)
    offer(map(total_name, transitions), 1 + size, np.append(0, last[:-1]) + 1)
    mentioned = set(names_in(*counters.arguments))
    used = [name for name in columns if name in mentioned]
    totals = set(map(total_name, model.transition_names))
    counts = [count for count, _ in delayed_quantities(model, counters).values()]
    sources = source_columns(model, [*counts, *model.delayed_rates], 1 + size + len(transitions))
    return used, _Gather(
        read=np.unique([*map(columns.get, used), *chain(*sources)]).astype(np.int64),
        columns=np.array([columns[name] for name in used], np.int64),
        first=np.array([first[name] for name in used], np.int64).reshape(len(used), len(last)),
        last=last,
        is_total=np.array([name in totals for name in used], np.int64),
    )


def _compile(
    system: System, solver: SolverSpec, dataset: Dataset, counters: Counters, grid: Grid
) -> Record:
    model = system.model
    quantities, gather = _plan_gather(model, dataset, counters, grid)
    quantities += delayed_quantities(model, counters)
    ode = make_integration(system, grid, str(solver.method), read=gather.read)
    joins = [0, *ode.bounds]
    if model.delayed_rates:
        per_day = bins_per_day(solver.dt, model.timeline)
        rates = make_delayed_rates(system, grid.times, per_day, ode.path.shape[1])
        ode = with_delayed_rates(ode, rates)
        joins += np.unique(rates.bins, return_index=True)[1].tolist()
    placement = Placement(path_width=ode.path.shape[1], row_width=1 + len(quantities))
    observed, events = Observed.of(dataset, model.observations), events_within(system, grid.times)
    return Record(
        ode=ode,
        initial_slots=system.initial_slots,
        events=events,
        source_sizes=np.zeros(len(events.sources)),
        path_bar=np.zeros_like(ode.path),
        joins=np.unique([*joins, *events.rows]),
        has_memory=int(bool(model.delayed_rates)),
        gather=gather,
        delayed=compile_delayed_rows(
            system,
            counters,
            dataset.times,
            grid.times,
            spacing_for(solver.dt, model.timeline),
            placement,
        ),
        scoring=compile_scoring(
            counters.distributions, observed, dataset.times, quantities, system.layout
        ),
        pointwise=np.full((len(dataset.times), len(dataset.series)), np.nan),
    )


def log_likelihood(context: IntPointer, values: Pointer, values_bar: Pointer, flags: int) -> float:
    """The log likelihood, with its gradient added to `values_bar` if the flags ask for that."""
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
    """Integrate up to the data's row number `row`, and fill the inputs of `record.scoring`.

    Return False if a count or a rate becomes negative or undefined.
    """
    ode, events, end = record.ode, record.events, record.gather.last[row]
    for compartment in range(len(record.initial_slots)):
        ode.path[0, 1 + compartment] = values[record.initial_slots[compartment]]
        if not ode.path[0, 1 + compartment] >= 0.0:
            return False
    start = 0
    for event in range(len(events.rows)):
        at = events.rows[event]
        if at > end:
            break
        if integrate(ode, values, start, at) < at:
            return False
        note_sources(events, event, ode.path[at, 1:], record.source_sizes)
        # Only integer counts need a random stream, so any array of integers can stand in for one.
        if not apply_event(events, event, values, ode.path[at, 1:], events.rows):
            return False
        start = at
    if integrate(ode, values, start, end) < end:
        return False
    rows, delayed = record.scoring.arguments.rows, record.delayed
    _gather(record.gather, ode.path, rows)
    return not delayed.fill or call(delayed.fill, delayed.context, values, ode.path, rows) > 0.0


@helper
def pull_back(record: Record, values: Floats, values_bar: Floats, row: int) -> None:
    """The adjoint of `solve` and of the distributions' arguments: add dL/d(values) to `values_bar`.

    It starts from `scoring.arguments.out_bar`, the derivatives by those arguments, which must be 0
    after the data's row number `row`. The values reach L in five ways, and each adds its part: directly
    through `observe`, through delays, through the rates, through the events' amounts, and through the
    initial state.
    """
    path_bar, events, end = record.path_bar, record.events, record.gather.last[row]
    pull_back_formulas(record.scoring.arguments, values, values_bar)
    for join in record.joins:
        for column in range(1, len(record.initial_slots) + 1):
            path_bar[join, column] = 0.0
    rows_bar, delayed = record.scoring.arguments.rows_bar, record.delayed
    _scatter(record.gather, rows_bar, path_bar)
    if delayed.pull_back:
        call(delayed.pull_back, delayed.context, record.ode.path, rows_bar, path_bar, values_bar)
    for event in range(len(events.rows) - 1, -1, -1):
        at = events.rows[event]
        if at <= end:
            _pull_back_steps(record, values, values_bar, at, end)
            pull_back_event(
                events, event, values, record.source_sizes, path_bar[at, 1:], values_bar
            )
            end = at
    _pull_back_steps(record, values, values_bar, 0, end)
    for compartment in range(len(record.initial_slots)):
        values_bar[record.initial_slots[compartment]] += path_bar[0, 1 + compartment]


@helper
def _pull_back_steps(
    record: Record, values: Floats, values_bar: Floats, first: int, last: int
) -> None:
    """The adjoint of `integrate` from the path's row `first` to its row `last`.

    Before, each row of `path_bar` holds only what the data at that time contribute. Afterwards, row
    `first` holds the whole derivative by the state there, through all that follows it. The rates'
    constants have had their part added to `values_bar`.
    """
    ode = record.ode
    if not record.has_memory and _is_all_zero(record.path_bar, first, last):
        return  # As before a restart of every compartment, when only later rows are asked for.
    for piece in range(len(ode.slots) - 1, -1, -1):
        start, end = max(ode.bounds[piece], first), min(ode.bounds[piece + 1], last)
        if start < end:
            call(
                ode.adjoint,
                start,
                end,
                ode.path,
                ode.stages,
                record.path_bar,
                values,
                ode.slots[piece],
                values_bar,
                ode.context,
            )


@helper
def _is_all_zero(matrix: Matrix, first: int, last: int) -> bool:
    """Whether the rows from `first` to `last`, both included, hold nothing but 0."""
    for row in range(last, first - 1, -1):
        for column in range(matrix.shape[1]):
            if matrix[row, column] != 0.0:
                return False
    return True


@helper
def _gather(gather: _Gather, path: Matrix, rows: Matrix) -> None:
    """Fill `rows` (rows of data, 1 + quantities) from the path. Its first column is the time."""
    for row in range(len(rows)):
        for quantity in range(len(gather.columns)):
            value = rows[row - 1, quantity + 1] if row and gather.is_total[quantity] else 0.0
            for step in range(gather.first[quantity, row], gather.last[row] + 1):
                value += path[step, gather.columns[quantity]]
            rows[row, quantity + 1] = max(value, 0.0)  # Rounding can leave it just below 0.


@helper
def _scatter(gather: _Gather, rows_bar: Matrix, path_bar: Matrix) -> None:
    """The adjoint of `_gather`: each term of a sum gets the derivative by that sum.

    It sets the `read` columns of `path_bar`, and leaves the others. A running total's rows in `rows_bar`
    come to hold the derivatives through the later rows too.
    """
    for step in range(len(path_bar)):
        for column in gather.read:
            path_bar[step, column] = 0.0
    for row in range(len(rows_bar) - 1, -1, -1):
        for quantity in range(len(gather.columns)):
            derivative = rows_bar[row, quantity + 1]
            if row and gather.is_total[quantity]:
                rows_bar[row - 1, quantity + 1] += derivative
            for step in range(gather.first[quantity, row], gather.last[row] + 1):
                path_bar[step, gather.columns[quantity]] += derivative


TRAJECTORY = Likelihood(
    name="trajectory",
    solvers=("rk4", "euler", "rosenbrock"),
    bind=_bind,
    log_likelihood=log_likelihood,
    methods=("nuts", "tempering", "metropolis", "map", "laplace", "least_squares"),
    has_step_error=True,
    takes_dimensions=True,
    takes_endemic=True,
    takes_jumps=True,
    takes_policies=True,
    takes_shares=True,
    takes_noise=True,
    takes_delays=True,
)
