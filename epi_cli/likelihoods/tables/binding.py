"""Checking that a model and its data suit hidden tables, and finding the first tables."""

from functools import partial
from itertools import combinations

import numpy as np

from epi_cli.arrays import Floats, IntVector, Matrix, Vector
from epi_cli.compiler.formulas import (
    compile_formulas,
)
from epi_cli.compiler.lowering import lower
from epi_cli.compiler.native import kernel
from epi_cli.data.dataset import Dataset
from epi_cli.errors import InputError
from epi_cli.likelihoods.likelihood import Binding, Likelihood, Problem
from epi_cli.likelihoods.parts.states import even_step, whole_states
from epi_cli.likelihoods.tables.density import Record, log_likelihood
from epi_cli.likelihoods.tables.evaluation import evaluate
from epi_cli.likelihoods.tables.margins import chordless_cycles, feasible_table, freedom_of
from epi_cli.likelihoods.tables.moves import Cycles, sweep
from epi_cli.likelihoods.tables.support import make_sum
from epi_cli.model.autoregression import Cell, autoregression, cells_of, dirichlet_weights
from epi_cli.model.structure import Model
from epi_cli.rng.streams import Purpose, replicate_states
from epi_cli.solvers.system import System
from epi_cli.spec.schema.fit import FitSpec

_SHUFFLES = 300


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
        swaps=_rival_exits(model),
        evaluate=lambda values, seed: evaluate(record(), values, seed),
    )


def _coefficients(model: Model) -> dict[Cell, list[int]]:
    """The numbers of each cell's coefficients among the estimated parameters."""
    return {
        cell: [at for at, each in enumerate(model.estimated) if each.parameter == f"b_{cell.name}"]
        for cell in cells_of(model)
    }


def _rival_exits(model: Model) -> tuple[tuple[int, int, int], ...]:
    """Each two exits of a compartment, as runs to swap. Data may show that one is open, but not which."""
    places = _coefficients(model)
    exits = [cell for cell in places if cell.source != cell.target and places[cell]]
    return tuple(
        (places[one][0], places[other][0], len(places[one]))
        for one, other in combinations(exits, 2)
        if one.source == other.source
    )


def _log_odds(model: Model, is_spline: bool) -> tuple[tuple[int, int, int], ...]:
    """The contrasts that turn an exit's coefficients into its log odds against staying, knot by knot.

    Where an exit is shut, those have a long flat tail. A spline's first coefficient is a level that the
    others are added to.
    """
    cells, places = cells_of(model), _coefficients(model)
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
) -> Record:
    model, cells = system.model, cells_of(system.model)
    lowered = lower(dirichlet_weights(model), ("t", *model.compartments), system.layout)
    weights = compile_formulas(lowered, times[:-1])
    weights.rows[:, 1:] = states[:-1]
    names, ends = [cell.name for cell in cells], [(cell.source, cell.target) for cell in cells]
    freedoms = [freedom_of(ends, table) for table in tables]
    row_ends = np.flatnonzero([source == target for source, target in ends]) + 1
    own = tables.copy()
    record = Record(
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
        approximation=np.zeros(1),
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
