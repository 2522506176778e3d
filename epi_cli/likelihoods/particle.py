"""A hidden stochastic epidemic, seen through the distributions under `observe`.

The likelihood is estimated by a bootstrap particle filter (`filter/`) over any
stochastic solver. The estimate is unbiased, which is all that particle MCMC needs to be exact.
"""

import math
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from epi_cli.arrays import Floats, IntPointer, IntVector, Matrix, Pointer, Vector
from epi_cli.compiler.native import address_of
from epi_cli.compiler.pointers import Packed, call, unpack
from epi_cli.density.density import REFRESH, REPORT
from epi_cli.errors import InputError
from epi_cli.jit import helper
from epi_cli.likelihoods.delays.particle_rates import filter_bins_per_day
from epi_cli.likelihoods.filter.building import FilterPlan, delay_spacing, most_with_history
from epi_cli.likelihoods.filter.records import LOST, Filter, Particles
from epi_cli.likelihoods.filter.resampling import trace_back
from epi_cli.likelihoods.filter.running import reset, work
from epi_cli.likelihoods.likelihood import Binding, Likelihood, Problem
from epi_cli.likelihoods.parts.counters import counters_of
from epi_cli.likelihoods.parts.filtering import make_stops
from epi_cli.likelihoods.parts.observations import observed_series
from epi_cli.rng.variates import exponential
from epi_cli.solvers.registry import resolve_solver

DEFAULT_PARTICLES = 256


class _Record(NamedTuple):
    work: int
    """The address of `running.work`."""
    plain: int
    with_history: int
    """The addresses of two packed filters, of which the second keeps every particle's past."""
    random: IntVector
    lost: IntVector
    """(1,): how many particles the last run lost."""
    pointwise: Matrix
    estimated: int
    """The number of estimated parameters, which come first in the vector of values."""
    kept_for: Vector
    """A checksum of the estimated parameters, and the log likelihood, of the run that gave `kept`."""
    kept: Matrix
    """The path that `REFRESH` updates, as `trace_back` lays it out."""
    path: Matrix
    """The copy of `kept` that `REPORT` makes."""


_CHECKSUM, _LOG_LIKELIHOOD = range(2)


def _bind(problem: Problem) -> Binding:
    system, model = problem.system, problem.system.model
    solver = resolve_solver(problem.solver, model, problem.progress)
    dataset = observed_series(model, problem.dataset, problem.progress)
    counters = counters_of(model, dataset)
    needs_days = model.delayed or model.policies or model.outcomes
    spacing = delay_spacing(solver, model.timeline)
    if model.delayed_rates:
        spacing = 1 / filter_bins_per_day(solver.dt, model.timeline)
    stops = make_stops(model, dataset, counters, spacing if needs_days else None)
    count = problem.fit.particles or DEFAULT_PARTICLES
    keeps_history = model.delayed or problem.fit.method not in ("evaluate", "if2")
    if keeps_history and count > most_with_history(system, stops):
        raise InputError(
            f"{count} particles at {len(stops.times)} times are too many to hold.",
            "Lower `fit.particles`, or lengthen `time.step`.",
            key=("fit",),
        )
    plan = cache(partial(FilterPlan, system, solver, counters, stops))
    return Binding(
        solver=solver,
        dataset=dataset,
        distributions=model.observations,
        terms=tuple(dataset.series),
        compile=lambda: _compile(plan()),
        path_times=stops.times,
        attach=lambda record: _attach(plan(), count, record),
        filter=plan,
    )


def _compile(plan: FilterPlan) -> _Record:
    shape = len(plan.stops.times), 2 * plan.system.path_width
    return _Record(
        work=address_of(work),
        plain=0,
        with_history=0,
        random=np.zeros(4, np.int64),
        lost=np.zeros(1, np.int64),
        pointwise=np.full(plan.stops.low.shape, np.nan),
        estimated=len(plan.system.model.estimated),
        kept_for=np.full(2, np.nan),
        kept=np.zeros(shape),
        path=np.zeros(shape),
    )


def _attach(plan: FilterPlan, count: int, record: _Record) -> tuple[_Record, object]:
    """Give one thread's copy of the record its own filter. A history takes no memory until it is used."""
    particles = plan.new_particles(count, has_history=True)._replace(pointwise=record.pointwise)
    whole = plan.thread(plan.setup(count), particles)
    plain = whole.packed
    if not plan.system.model.delayed:
        brief = particles._replace(parents=particles.parents[:1], history=particles.history[:0])
        plain = Packed(whole.packed.record._replace(particles=brief))
    attached = record._replace(
        plain=plain.address,
        with_history=whole.packed.address,
        lost=particles.tally[LOST : LOST + 1],
    )
    return attached, (whole, plain)


def log_likelihood(context: IntPointer, values: Pointer, values_bar: Pointer, flags: int) -> float:
    """The log of one run's estimate. There is no gradient, so `values_bar` is not touched."""
    record = unpack(context, _Record)
    chosen = record.with_history if flags & REFRESH else record.plain
    particles = unpack(chosen, Filter).particles
    reset(particles, record.random)
    for row in range(len(record.pointwise)):  # A run that collapses leaves the later rows unscored.
        for series in range(record.pointwise.shape[1]):
            record.pointwise[row, series] = math.nan
    call(record.work, chosen, values, 2**62)
    total = float(particles.total[0])
    if flags & REFRESH:
        _update_path(record, particles, values, total)
    if flags & REPORT:
        for stop in range(len(record.path)):
            for column in range(record.path.shape[1]):
                record.path[stop, column] = record.kept[stop, column]
    return total


@helper
def _update_path(record: _Record, particles: Particles, values: Floats, total: float) -> None:
    """Perhaps keep a path from the run that has just given the log likelihood `total`.

    One run's path is only roughly a posterior draw. Accepting it with the ratio of the two runs'
    likelihoods corrects that: particle independent Metropolis-Hastings (Andrieu, Doucet and Holenstein
    2010). The first run at new values of the estimated parameters is always accepted.
    """
    if not total > -math.inf:
        return
    checksum = 0.0
    for slot in range(record.estimated):
        checksum += values[slot]
    is_new = checksum != record.kept_for[_CHECKSUM]
    if is_new or total - record.kept_for[_LOG_LIKELIHOOD] > -exponential(record.random):
        record.kept_for[_CHECKSUM] = checksum
        record.kept_for[_LOG_LIKELIHOOD] = total
        trace_back(particles, record.random, record.kept)


PARTICLE = Likelihood(
    name="particle",
    solvers=("binomial", "poisson", "gillespie", "tau_leap", "euler_maruyama", "reed_frost"),
    bind=_bind,
    log_likelihood=log_likelihood,
    is_stepwise=True,
    methods=("pmmh", "if2"),
    hidden=("random",),
    sweeps_per_path=3,
    has_gradient=False,
    is_estimated=True,
    takes_dimensions=True,
    takes_delays=True,
    takes_endemic=True,
    takes_jumps=True,
    takes_policies=True,
    takes_shares=True,
    takes_noise=True,
)
