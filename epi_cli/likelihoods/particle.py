"""A hidden stochastic epidemic, seen through the distributions under `observe`.

The likelihood is estimated by a bootstrap particle filter (`parts/bootstrap_filter.py`) over any
stochastic solver. The estimate is unbiased, which is all that particle MCMC needs to be exact.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from epi_cli.arrays import Floats, IntPointer, IntVector, Matrix, Pointer, Vector
from epi_cli.compiler.evaluators import new_evaluator
from epi_cli.compiler.lowering import lower
from epi_cli.compiler.native import address_of
from epi_cli.compiler.pointers import Packed, unpack
from epi_cli.density.density import REFRESH, REPORT
from epi_cli.errors import InputError
from epi_cli.jit import helper
from epi_cli.likelihoods.delays.rows import Placement, compile_delayed_rows, delayed_quantities
from epi_cli.likelihoods.likelihood import Binding, Likelihood, Problem
from epi_cli.likelihoods.parts.bootstrap_filter import (
    Filter,
    Propagator,
    Weigher,
    run_filter,
    trace_back,
)
from epi_cli.likelihoods.parts.counters import Counters, counters_of
from epi_cli.likelihoods.parts.distributions import (
    MAX_ARITY,
    compile_distributions,
)
from epi_cli.likelihoods.parts.filtering import Stops, make_stops
from epi_cli.likelihoods.parts.observations import observed_series
from epi_cli.likelihoods.parts.scoring import Observed
from epi_cli.model.structure import total_name
from epi_cli.rng.streams import new_stream
from epi_cli.rng.variates import exponential
from epi_cli.solvers.parts.lockstep import new_group
from epi_cli.solvers.registry import SOLVERS, resolve_solver
from epi_cli.solvers.solver import SolverInputs
from epi_cli.solvers.system import System
from epi_cli.spec.schema.solver import SolverSpec

DEFAULT_PARTICLES = 256
MAX_VALUES = 50_000_000


class _Record(NamedTuple):
    filter: Filter
    random: IntVector
    """The filter's own arrays, named here for `Likelihood.hidden` and `Posterior`."""
    lost: IntVector
    pointwise: Matrix
    unknowns: int
    """How many there are. They come first in the vector of values."""
    kept_for: Vector
    """Of the run that `kept` was drawn from: a checksum of its unknowns, and its log likelihood."""
    kept: Matrix
    """The path that `REFRESH` updates, as `trace_back` lays it out."""
    path: Matrix
    """The copy of it that `REPORT` makes."""


_CHECKSUM, _LOG_LIKELIHOOD = range(2)


def _bind(problem: Problem) -> Binding:
    system, model = problem.system, problem.system.model
    solver = resolve_solver(problem.solver, model, problem.progress)
    dataset = observed_series(model, problem.dataset, problem.progress)
    counters = counters_of(model, dataset)
    count = problem.fit.particles or DEFAULT_PARTICLES
    stops = make_stops(model, dataset, counters, _spacing(solver) if model.delayed else None)
    if count * len(stops.times) * system.path_width > MAX_VALUES:
        raise InputError(
            f"{count} particles at {len(stops.times)} times are too many to hold.",
            "Lower `fit.particles`, or lengthen `time.step`.",
            key=("fit",),
        )
    return Binding(
        solver=solver,
        dataset=dataset,
        distributions=model.observations,
        terms=tuple(dataset.series),
        compile=partial(_compile, system, solver, counters, stops, count),
        path_times=stops.times,
        attach=partial(_attach, system, solver),
    )


def _spacing(solver: SolverSpec) -> float:
    """The days between the flows that delays follow. Closer stops would slow the filter for little."""
    return max(solver.dt or 1.0, 1.0)


def _weigher(system: System, counters: Counters, stops: Stops, count: int) -> tuple[Weigher, int]:
    """The weigher for `count` particles, and the number of columns that it reads of each."""
    model = system.model
    trees = [tree for distribution in counters.distributions for tree in distribution.arguments]
    totals = map(total_name, model.transition_names)
    columns = ("t", *model.compartments, *counters.names(model), *totals)
    columns += tuple(delayed_quantities(model, counters))
    lowered = lower(trees, columns, system.layout)
    is_censored = Observed(stops.low, stops.high).is_censored
    weigher = Weigher(
        evaluator=new_evaluator(lowered),
        slots=lowered.slots[lowered.piece_at(stops.times)],
        distributions=compile_distributions(counters.distributions, is_censored),
        arguments=np.zeros((count, len(trees))),
        log_densities=np.zeros(count),
        cache=np.zeros((min(2 ** count.bit_length(), 2048), 1 + MAX_ARITY)),
    )
    return weigher, len(columns)


def _compile(
    system: System, spec: SolverSpec, counters: Counters, stops: Stops, count: int
) -> _Record:
    model, solver, width = system.model, SOLVERS[str(spec.method)], system.path_width
    weigher, columns = _weigher(system, counters, stops, count)
    propagator = Propagator(
        run=address_of(solver.run),
        advance_group=address_of(solver.advance_group, relaxed=True) if solver.advance_group else 0,
        context=0,
        group=new_group(len(model.compartments), len(model.transitions)),
        group_context=0,
        path=np.zeros((2, width)),
    )
    placement = Placement(path_width=width, row_width=columns, particles=count)
    ends = stops.times[stops.rows >= 0]
    delayed = compile_delayed_rows(system, counters, ends, stops.times, _spacing(spec), placement)
    bootstrap = Filter(
        propagator=propagator,
        weigher=weigher,
        fill_delayed=delayed.fill,
        delayed_context=delayed.context,
        stops=stops,
        random=np.zeros(4, np.int64),
        initial_slots=system.initial_slots,
        firsts=model.firsts,
        counts_whole_people=int(solver.counts_whole_people),
        particles=np.zeros((2, count, columns)),
        weights=np.zeros(count),
        parents=np.zeros((len(stops.times), count), np.int64),
        history=np.zeros((len(stops.times), count, width)),
        lost=np.zeros(1, np.int64),
        pointwise=np.full(stops.low.shape, np.nan),
    )
    record = _Record(
        filter=bootstrap,
        random=bootstrap.random,
        lost=bootstrap.lost,
        pointwise=bootstrap.pointwise,
        unknowns=len(model.unknowns),
        kept_for=np.full(2, np.nan),
        kept=np.zeros((len(stops.times), 2 * width)),
        path=np.zeros((len(stops.times), 2 * width)),
    )
    _attach(system, spec, record)  # The solver takes its slots now, before the values are laid out.
    return record


def _attach(system: System, spec: SolverSpec, record: _Record) -> tuple[_Record, object]:
    """Give one thread's copy of the record its own solver and random stream."""
    inputs = SolverInputs(
        system=system,
        spec=spec,
        times=record.filter.stops.times,
        dynamics=system.dynamics(np.zeros(1, np.int64)),
        stream=new_stream(),
    )
    solver = Packed(SOLVERS[str(spec.method)].prepare(inputs))
    group = Packed(record.filter.propagator.group)
    propagator = record.filter.propagator._replace(
        context=solver.address, group_context=group.address
    )
    bootstrap = record.filter._replace(propagator=propagator, random=inputs.stream.state)
    return record._replace(filter=bootstrap, random=inputs.stream.state), (solver, inputs, group)


def log_likelihood(context: IntPointer, values: Pointer, values_bar: Pointer, flags: int) -> float:
    """The log of one run's estimate. There is no gradient, so `values_bar` is not touched."""
    record = unpack(context, _Record)
    total = run_filter(record.filter, values, bool(flags & REFRESH))
    if flags & REFRESH:
        _update_path(record, values, total)
    if flags & REPORT:
        for stop in range(len(record.path)):
            for column in range(record.path.shape[1]):
                record.path[stop, column] = record.kept[stop, column]
    return total


@helper
def _update_path(record: _Record, values: Floats, total: float) -> None:
    """Perhaps keep a path from the run that has just given the log likelihood `total`.

    One run's path is only roughly a posterior draw. Accepting it with the ratio of the two runs'
    likelihoods corrects that: particle independent Metropolis-Hastings (Andrieu, Doucet and Holenstein
    2010). The first run at new values of the unknowns is always accepted.
    """
    if not total > -math.inf:
        return
    checksum = 0.0
    for slot in range(record.unknowns):
        checksum += values[slot]
    is_new = checksum != record.kept_for[_CHECKSUM]
    if is_new or total - record.kept_for[_LOG_LIKELIHOOD] > -exponential(record.random):
        record.kept_for[_CHECKSUM] = checksum
        record.kept_for[_LOG_LIKELIHOOD] = total
        trace_back(record.filter, record.kept)


PARTICLE = Likelihood(
    name="particle",
    solvers=("binomial", "poisson", "gillespie", "tau_leap", "euler_maruyama", "reed_frost"),
    bind=_bind,
    log_likelihood=log_likelihood,
    is_stepwise=True,
    methods=("pmmh",),
    hidden=("random",),
    sweeps_per_path=3,
    has_gradient=False,
    is_estimated=True,
    takes_dimensions=True,
    takes_delays=True,
)
