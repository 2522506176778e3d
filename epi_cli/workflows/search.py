"""Finding where chains should start, and how many particles they need."""

from dataclasses import replace
from typing import Any

import numpy as np

from epi_cli.arrays import Floats
from epi_cli.data.dataset import Dataset
from epi_cli.errors import EpiError
from epi_cli.likelihoods.density import VALUE, Density
from epi_cli.likelihoods.differences import with_differences
from epi_cli.likelihoods.likelihood import Likelihood, Problem
from epi_cli.likelihoods.linear_noise import LINEAR_NOISE
from epi_cli.likelihoods.posterior import Posterior
from epi_cli.progress import Progress
from epi_cli.samplers.bfgs import Optimum
from epi_cli.samplers.starts import Region, find_optima, local_covariance, rivals
from epi_cli.solvers.streams import Purpose, generator
from epi_cli.spec.schema import SolverSpec
from epi_cli.spec.tree import names_in
from epi_cli.workflows.estimate_record import no_start
from epi_cli.workflows.fit_plan import FitPlan
from epi_cli.workflows.job import Job

Mode = tuple[Optimum, Floats]
"""With a guess at the covariance about it."""

FEWEST_PARTICLES, MOST_PARTICLES = 32, 4000
_TRIALS = 60


def search(job: Job, plan: FitPlan, posterior: Posterior, guide: Density) -> list[Optimum]:
    """The optima of `guide`, which is the posterior with a gradient, best first."""
    model = plan.model
    hint = posterior.transform.unconstrain(plan.start)
    priors_parameters = names_in(*(tree for own in model.unknowns for tree in own.prior.arguments))
    held = np.isin(model.unknown_names, priors_parameters) & ~np.isin(
        model.unknown_names, model.felt
    )
    region = Region(posterior.centre, posterior.widths, np.array(model.first_knots), hint, held)
    optima = find_optima(guide, region, job.seed, job.jobs, job.progress)
    if not optima:
        raise no_start(plan, posterior, np.where(np.isnan(hint), posterior.centre, hint))
    return optima


def starting_modes(guide: Density, optima: list[Optimum], widths: Floats) -> list[Mode]:
    return [
        (mode, local_covariance(guide, mode.position, widths)) for mode in rivals(guide, optima)
    ]


def _exact(dataset: Dataset) -> Dataset:
    """The dataset less its censored values."""
    kept = {name: own.without(own.is_censored) for name, own in dataset.observations.items()}
    return replace(dataset, observations=kept)


def _run_filter(posterior: Posterior, points: Floats, progress: Progress) -> Floats:
    """The estimated log density at each point, one at a time since each may take seconds."""
    context, values = posterior.density.new_context(), np.empty(len(points))
    for index, point in enumerate(points):
        values[index] = posterior.density.evaluate(point, VALUE, context)[0][0]
        progress.advance(1)
    return values


def tune_filter(job: Job, plan: FitPlan) -> tuple[Posterior, list[Mode], dict[str, Any]]:
    """A posterior whose log likelihood has an sd near 1 at the start, and that start.

    The linear noise approximation leads the way. Points from the priors compete with its optimum.
    """
    spec = job.config.spec.fit

    def bound(
        likelihood: Likelihood,
        solver: SolverSpec,
        particles: int,
        dataset: Dataset = plan.binding.dataset,
    ) -> Posterior:
        settings = spec.model_copy(update={"particles": particles})
        binding = likelihood.bind(Problem(plan.system, solver, dataset, Progress(), settings))
        return Posterior(plan.system, likelihood, binding)

    count = spec.particles or 4 * FEWEST_PARTICLES
    posterior = bound(plan.likelihood, plan.binding.solver, count)
    rng, scales = generator(job.seed, Purpose.STARTS), np.minimum(posterior.widths, 2.0)
    points = posterior.centre + scales * rng.standard_normal((100, len(scales)))
    points[0] = np.where(
        np.isnan(plan.start), posterior.centre, posterior.transform.unconstrain(plan.start)
    )
    covariance = np.diag((0.1 * scales) ** 2)
    try:
        smooth = bound(
            LINEAR_NOISE,
            SolverSpec(method=LINEAR_NOISE.solvers[0]),
            count,
            _exact(plan.binding.dataset),
        )
        guide = with_differences(smooth.density)
        mode, covariance = starting_modes(
            guide, search(job, plan, smooth, guide)[:1], smooth.widths
        )[0]
        points[50:] = (
            mode.position
            + rng.standard_normal((50, len(scales))) @ np.linalg.cholesky(covariance).T
        )
    except EpiError:
        pass  # The approximation cannot take this model or these data, so the priors must do.
    job.progress.stage("Trying starts with the filter", len(points))
    values = _run_filter(posterior, points, job.progress)
    if values.max() == -np.inf:
        raise no_start(plan, posterior, points[-1])
    best = points[values.argmax()]
    for _ in range(3):
        job.progress.stage(f"Measuring the filter's noise with {count} particles", _TRIALS)
        estimates = _run_filter(posterior, np.tile(best, (_TRIALS, 1)), job.progress)
        spread = float(estimates.std()) if np.isfinite(estimates).all() else 3.0
        needed = spec.particles or int(np.clip(count * spread**2, FEWEST_PARTICLES, MOST_PARTICLES))
        if 0.75 * count <= needed <= 1.25 * count:
            break
        count, spread = needed, spread * (count / needed) ** 0.5
        posterior = bound(plan.likelihood, plan.binding.solver, count)
    if spread > 2:
        job.progress.warn(
            f"With {count} particles the log likelihood still has an sd of {spread:.1f}, so chains will "
            "stick. Widen the noise under `observe`, raise `fit.particles`, or use linear_noise."
        )
    start = Optimum(best, float(np.median(estimates)), True)
    return posterior, [(start, covariance)], {"particles": count, "log_likelihood_sd": spread}
