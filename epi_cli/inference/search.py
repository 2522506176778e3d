"""Finding where chains should start, and how many particles they need."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from epi_cli.arrays import Floats, Mask
from epi_cli.density.density import VALUE, Density
from epi_cli.density.finite_differences import with_finite_differences
from epi_cli.errors import EpiError
from epi_cli.execution import Execution
from epi_cli.inference.estimate_record import no_start
from epi_cli.inference.plan import FitPlan
from epi_cli.likelihoods.likelihood import Likelihood, Problem
from epi_cli.likelihoods.linear_noise import LINEAR_NOISE
from epi_cli.likelihoods.trajectory import TRAJECTORY
from epi_cli.model.structure import Model
from epi_cli.optimisers.bfgs import MAX_DENSE, Optimum
from epi_cli.optimisers.modes import (
    Region,
    distinct_modes,
    find_optima,
    local_covariance,
    local_variances,
)
from epi_cli.posterior.posterior import Posterior
from epi_cli.progress import Progress
from epi_cli.rng.streams import Purpose, generator
from epi_cli.samplers.chains import Mode
from epi_cli.samplers.sampler import as_matrix
from epi_cli.spec.schema.solver import SolverSpec
from epi_cli.spec.tree import names_in

FEWEST_PARTICLES, MOST_PARTICLES = 32, 4000
_TRIAL_POINTS = 100
_FILTER_RUNS = 60
"""How many runs at one point measure the noise of the log likelihood."""


class TunedFilter(NamedTuple):
    posterior: Posterior
    start: Mode
    particles: int
    log_likelihood_sd: float


def hyperparameters(model: Model) -> Mask:
    """Whether each estimated parameter is read only by others' priors, as a random walk's sd is."""
    trees = (tree for parameter in model.estimated for tree in parameter.prior.arguments)
    names = model.estimated_names
    return np.isin(names, names_in(*trees)) & ~np.isin(names, model.names_in_likelihood)


def search(
    plan: FitPlan, posterior: Posterior, density: Density, execution: Execution
) -> list[Optimum]:
    """The optima of `density`, best first. That is the posterior's, with some gradient."""
    model = plan.model
    hint = posterior.transform.unconstrain(plan.start)
    region = Region(
        centre=posterior.centre,
        widths=posterior.widths,
        groups=np.array(model.first_knots),
        hint=hint,
        held=hyperparameters(model),
    )
    optima = find_optima(density, region, execution)
    if not optima:
        raise no_start(plan, posterior, np.where(np.isnan(hint), posterior.centre, hint))
    return optima


def starting_modes(density: Density, optima: list[Optimum], widths: Floats) -> list[Mode]:
    """The distinct modes among the optima, each with its Laplace approximation."""
    spread = local_covariance if density.dimension <= MAX_DENSE else local_variances
    return [
        Mode(
            position=mode.position,
            value=mode.value,
            covariance=spread(density, mode.position, widths),
        )
        for mode in distinct_modes(density, optima)
    ]


def _run_filter(posterior: Posterior, points: Floats, progress: Progress) -> Floats:
    """The estimated log density at each point, one at a time since each may take seconds."""
    context, values = posterior.density.new_context(), np.empty(len(points))
    for index, point in enumerate(points):
        values[index] = posterior.density.evaluate(point, VALUE, context)[0][0]
        progress.advance(1)
    return values


def posterior_with(plan: FitPlan, likelihood: Likelihood, **changes: Any) -> Posterior:
    """The plan's posterior under a likelihood, with `changes` to the fields of its `Problem`."""
    binding = plan.binding
    problem = Problem(plan.system, binding.solver, binding.dataset, Progress(), plan.settings)
    return Posterior(plan.system, likelihood, likelihood.bind(problem._replace(**changes)))


def with_particles(plan: FitPlan, count: int) -> Posterior:
    settings = plan.settings.model_copy(update={"particles": count})
    return posterior_with(plan, plan.likelihood, fit=settings)


def _approximate_mode(plan: FitPlan, execution: Execution) -> Mode | None:
    """The best mode under the linear noise approximation, unless that cannot take the model or data.

    With dimensions, delays, policies or shares it is the mode under the ODE.
    """
    model = plan.model
    needs_ode = model.strata or model.delayed or model.policies or model.wholes
    likelihood = TRAJECTORY if needs_ode else LINEAR_NOISE
    dataset = plan.binding.dataset
    exact = {name: rows.without(rows.is_censored) for name, rows in dataset.observations.items()}
    solver, dataset = SolverSpec(method=likelihood.solvers[0]), replace(dataset, observations=exact)
    try:
        posterior = posterior_with(plan, likelihood, solver=solver, dataset=dataset)
        density = posterior.density
        if not likelihood.has_gradient:
            density = with_finite_differences(density)
        optima = search(plan, posterior, density, execution)
    except EpiError:
        return None
    return starting_modes(density, optima[:1], posterior.widths)[0]


def best_trial_point(
    plan: FitPlan, posterior: Posterior, execution: Execution
) -> tuple[Floats, Floats]:
    """The position at which one run of the filter does best, and a guess at the covariance there.

    Half of the points tried are from the priors, and half from around an approximation's mode.
    """
    rng, scales = generator(execution.seed, Purpose.STARTS), np.minimum(posterior.widths, 2.0)
    points = posterior.centre + scales * rng.standard_normal((_TRIAL_POINTS, len(scales)))
    hint = posterior.transform.unconstrain(plan.start)
    points[0] = np.where(np.isnan(plan.start), posterior.centre, hint)
    covariance = np.diag((0.1 * scales) ** 2)
    if mode := _approximate_mode(plan, execution):
        covariance, half = as_matrix(mode.covariance), _TRIAL_POINTS // 2
        noise = rng.standard_normal((half, len(scales)))
        points[half:] = mode.position + noise @ np.linalg.cholesky(covariance).T
    execution.progress.stage("Trying starts with the filter", len(points))
    values = _run_filter(posterior, points, execution.progress)
    if values.max() == -np.inf:
        raise no_start(plan, posterior, points[-1])
    return points[values.argmax()], covariance


def tune_filter(plan: FitPlan, execution: Execution) -> TunedFilter:
    """A start for the chains, and enough particles for the log likelihood to have an sd near 1 there.

    Its variance falls as 1 / particles, so each measurement says how many are needed.
    """
    given, progress = plan.settings.particles, execution.progress
    count = given or 4 * FEWEST_PARTICLES
    posterior = with_particles(plan, count)
    best, covariance = best_trial_point(plan, posterior, execution)
    for _ in range(3):
        progress.stage(f"Measuring the filter's noise with {count} particles", _FILTER_RUNS)
        estimates = _run_filter(posterior, np.tile(best, (_FILTER_RUNS, 1)), progress)
        sd = float(estimates.std()) if np.isfinite(estimates).all() else 3.0
        needed = given or int(np.clip(count * sd**2, FEWEST_PARTICLES, MOST_PARTICLES))
        if 0.75 * count <= needed <= 1.25 * count:
            break
        sd *= (count / needed) ** 0.5
        count = needed
        posterior = with_particles(plan, count)
    if sd > 2:
        progress.warn(
            "noisy-filter",
            f"With {count} particles the log likelihood still has an sd of {sd:.1f}, so chains will "
            "stick. Widen the noise under `observe`, raise `fit.particles`, or use linear_noise.",
        )
    start = Mode(position=best, value=float(np.median(estimates)), covariance=covariance)
    return TunedFilter(posterior=posterior, start=start, particles=count, log_likelihood_sd=sd)
