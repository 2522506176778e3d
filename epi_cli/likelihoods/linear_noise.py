"""An extended Kalman filter on the linear noise approximation (Fearnhead, Giagos and Sherlock 2014).

Between rows the state is a normal distribution that moves as `parts/gaussian_steps.py` describes, from
the last filtered mean. Each series is taken to be normal, with its distribution's mean and variance.
The filter itself is in `parts/kalman_filter.py`.
"""

from functools import partial

import numpy as np

from epi_cli.arrays import IntPointer, Pointer
from epi_cli.compiler.generate import evaluator, evaluator_adjoint
from epi_cli.compiler.lowering import lower
from epi_cli.compiler.pointers import unpack
from epi_cli.density.density import REPORT
from epi_cli.errors import InputError
from epi_cli.likelihoods.likelihood import Binding, Likelihood, Problem
from epi_cli.likelihoods.parts.counters import Counters, counters_of
from epi_cli.likelihoods.parts.filtering import Stops, make_stops
from epi_cli.likelihoods.parts.gaussian_steps import make_gaussian_state
from epi_cli.likelihoods.parts.kalman_filter import KalmanFilter, run_filter
from epi_cli.likelihoods.parts.observations import observed_series, refuse_censored, uses_counts
from epi_cli.model.structure import total_name
from epi_cli.solvers.parts.grid import Grid, make_grid
from epi_cli.solvers.registry import resolve_solver
from epi_cli.solvers.system import System
from epi_cli.spec.tree import names_in

DEFAULT_DT = 0.5


def _bind(problem: Problem) -> Binding:
    system, model = problem.system, problem.system.model
    solver = resolve_solver(
        problem.solver.model_copy(
            update={"dt": problem.solver.dt or DEFAULT_DT * problem.system.model.timeline.unit_days}
        ),
        model,
        problem.progress,
    )
    dataset = observed_series(model, problem.dataset, problem.progress)
    totals = set(map(total_name, model.transition_names))
    for name, distribution in model.observations.items():
        if distribution.is_truncated or totals & {*names_in(*distribution.arguments)}:
            raise InputError(
                "the linear_noise likelihood takes no truncated distribution and no cumsum.",
                "Observe counts per period, or use `fit.likelihood: particle`.",
                key=("observe", name),
            )
        if not distribution.family.moments:
            raise InputError(
                f"the linear_noise likelihood has no mean and variance for {distribution.family.name}.",
                "Choose another distribution, or use `fit.likelihood: particle`.",
                key=("observe", name),
            )
    refuse_censored(dataset, "the linear_noise likelihood", model.timeline)
    counters = counters_of(model, dataset)
    stops = make_stops(model, dataset, counters)
    grid = make_grid(system.rates, stops.times, solver.dt)
    record = partial(_compile, system, counters, stops, grid)
    return Binding(
        solver=solver,
        dataset=dataset,
        distributions=model.observations,
        terms=tuple(dataset.series),
        compile=record,
        path_times=stops.times,
    )


def _compile(system: System, counters: Counters, stops: Stops, grid: Grid) -> KalmanFilter:
    model = system.model
    trees = [
        tree for distribution in counters.distributions.values() for tree in distribution.moments()
    ]
    lowered = lower(trees, ("t", *model.compartments, *counters.names(model)), system.layout)
    state = make_gaussian_state(system, len(counters.starts) + 1)
    count, series, size = len(stops.times), len(counters.distributions), len(state.mean)
    return KalmanFilter(
        state=state,
        grid=grid,
        stops=stops,
        initial_slots=system.initial_slots,
        reads_counts=int(any(uses_counts(model, each) for each in model.observations.values())),
        evaluate=evaluator(lowered),
        pull_back=evaluator_adjoint(lowered),
        slots=lowered.slots[lowered.piece_at(stops.times)],
        row=np.zeros(lowered.width),
        moments=np.zeros(len(trees)),
        moments_bar=np.zeros(len(trees)),
        random=np.arange(1, 5),
        gradients=np.zeros((count, series, 1 + size)),
        gains=np.zeros((count, series, size)),
        scaled_innovations=np.zeros((count, series)),
        covariances=np.zeros((count, size, size)),
        propagators=np.zeros((count, size, size)),
        path=np.zeros((count, 2 * system.path_width + series)),
        pointwise=np.full(stops.low.shape, np.nan),
    )


def log_likelihood(context: IntPointer, values: Pointer, values_bar: Pointer, flags: int) -> float:
    """The log likelihood, which has no gradient. Under `REPORT` it also draws a path given the data."""
    return run_filter(unpack(context, KalmanFilter), values, values_bar, bool(flags & REPORT))


LINEAR_NOISE = Likelihood(
    name="linear_noise",
    solvers=("euler_maruyama",),
    bind=_bind,
    log_likelihood=log_likelihood,
    is_stepwise=True,
    takes_endemic=True,
    methods=("block_metropolis", "metropolis"),
    has_step_error=True,
    has_gradient=False,
)
