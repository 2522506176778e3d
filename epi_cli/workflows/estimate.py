"""Exploring a posterior: finding starts, running chains, and judging the result."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass

import numpy as np
import pandas as pd

from epi_cli.analysis.summary import summarise
from epi_cli.analysis.verdict import Verdict, judge_chains, more_draws_would_help
from epi_cli.arrays import Floats
from epi_cli.errors import ComputationError, EpiError, listing
from epi_cli.likelihoods.density import GRADIENT, VALUE, WITHOUT_JACOBIAN
from epi_cli.likelihoods.likelihood import Problem
from epi_cli.likelihoods.posterior import Posterior
from epi_cli.progress import Progress
from epi_cli.samplers.chains import Chain, run_chains
from epi_cli.samplers.optimise import Optimum, maximise
from epi_cli.samplers.registry import CONJUGATE, MAP, SAMPLERS, settings_for
from epi_cli.samplers.sampler import ChainState, Draws
from epi_cli.samplers.starts import Region, find_optima, local_covariance, rivals, scatter
from epi_cli.solvers.ensemble import Ensemble
from epi_cli.solvers.streams import Purpose, generator
from epi_cli.spec.tree import names_in
from epi_cli.workflows.fit_plan import FitPlan
from epi_cli.workflows.job import Job

# With `fit.draws` unset, chains go on through these lengths while more draws would help.
DRAW_ROUNDS = (1000, 2000, 4000, 8000)
RECHECKED_DRAWS = 200
MAX_STEP_SHIFT = 0.3
"""How far, in posterior standard deviations, halving the step may move the estimates."""


@dataclass(frozen=True)
class Estimate:
    draws: Draws
    values: Floats
    """The unknowns on their own scale, by chain and draw."""
    summary: pd.DataFrame
    verdict: Verdict


def estimate_posterior(
    job: Job, plan: FitPlan, timing: Callable[[str], AbstractContextManager[object]] = nullcontext
) -> tuple[Posterior, Estimate]:
    job.progress.stage("Compiling (quick after the first time)")
    with timing("compiling"):
        posterior = Posterior(plan.system, plan.likelihood, plan.binding)
    if plan.method == CONJUGATE:
        return posterior, draw_exactly(job, plan, posterior)
    job.progress.stage("Searching for a start")
    with timing("search"):
        optima = search(job, plan, posterior)
    with timing("sampling"):
        is_point = plan.method == MAP
        estimate = (
            find_mode(plan, posterior, optima) if is_point else sample(job, plan, posterior, optima)
        )
    if plan.likelihood.has_step_error:
        recheck_step(plan, posterior, estimate)
    return posterior, estimate


def draw_exactly(job: Job, plan: FitPlan, posterior: Posterior) -> Estimate:
    spec, exact = job.config.spec.fit, plan.binding.conjugate()
    assert exact is not None
    shapes, rates = exact
    size = spec.draws or DRAW_ROUNDS[0], len(shapes)
    rngs = [generator(job.seed, Purpose.CHAINS, chain) for chain in range(spec.chains)]
    # By logs, because a gamma of tiny shape underflows: G(a) = G(a + 1) U^(1 / a).
    logs = np.array(
        [
            np.log(rng.gamma(shapes + 1, 1 / rates, size)) - rng.exponential(1 / shapes, size)
            for rng in rngs
        ]
    )
    positions = np.maximum(logs, -700)
    densities = posterior.density.evaluate(positions.reshape(-1, len(shapes)), VALUE)[0]
    draws = Draws(positions, {"lp": densities.reshape(logs.shape[:2])})
    verdict = Verdict("Exact: the draws are independent, from the gamma posteriors below.")
    return Estimate(draws, *_summarised(plan, posterior, draws), verdict)


def search(job: Job, plan: FitPlan, posterior: Posterior) -> list[Optimum]:
    """The optima of the posterior, best first."""
    model = plan.model
    owners = [unknown.parameter for unknown in model.unknowns]
    groups = np.array([owners.index(owner) for owner in owners])
    hint = posterior.transform.unconstrain(plan.start)
    priors_parameters = names_in(*(tree for own in model.unknowns for tree in own.prior.arguments))
    held = np.isin(model.unknown_names, priors_parameters) & ~np.isin(
        model.unknown_names, model.felt
    )
    region = Region(posterior.centre, posterior.widths, groups, hint, held)
    optima = find_optima(posterior.density, region, job.seed, job.jobs)
    if not optima:
        raise _no_start(plan, posterior, np.where(np.isnan(hint), posterior.centre, hint))
    return optima


def _no_start(plan: FitPlan, posterior: Posterior, position: Floats) -> ComputationError:
    """Say what goes wrong at one typical point."""
    model, dataset = plan.model, plan.binding.dataset
    draw = posterior.transform.constrain(position)[None]
    cause = "the density or its gradient is not finite."
    remedy = "Check that every argument of a distribution is in range."
    impossible = np.argwhere(posterior.pointwise(position[None])[0] == -np.inf)
    if impossible.size:
        row, term = impossible[0]
        what = plan.binding.terms[term]
        what = what if what in dataset.series else f"the change in {listing(dataset.series)}"
        cause = (
            f"the model cannot produce {what} on {model.timeline.label(dataset.times[row])} "
            f"({dataset.places[row]})."
        )
        remedy = "Check that row, and that `initial` lets the epidemic be under way by then."
    else:
        try:
            Ensemble(plan.system, plan.binding.solver, np.union1d(0, dataset.times), 0).run(
                range(1), draw
            )
        except EpiError as error:
            cause, remedy = error.problem, error.remedy
    return ComputationError(
        f"no parameter values could be found that make the data possible. At typical ones, {cause}",
        f"{remedy} Values to search from can be given under `fit.start`.",
        key=("fit",),
    )


def _summarised(plan: FitPlan, posterior: Posterior, draws: Draws) -> tuple[Floats, pd.DataFrame]:
    values = posterior.transform.constrain(draws.positions)
    by_name = dict(zip(plan.model.unknown_names, np.moveaxis(values, -1, 0), strict=True))
    return values, summarise(by_name)


def sample(job: Job, plan: FitPlan, posterior: Posterior, optima: list[Optimum]) -> Estimate:
    spec, density = job.config.spec.fit, posterior.density
    sampler, settings = SAMPLERS[plan.method], settings_for(plan.method, spec)
    modes = [
        (mode, local_covariance(density, mode.position, posterior.widths))
        for mode in rivals(density, optima)
    ]
    chains = []
    for index in range(spec.chains):
        mode, covariance = modes[index % len(modes)]
        rng = generator(job.seed, Purpose.CHAINS, index)
        arrays = sampler.start(scatter(density, mode, covariance, rng), covariance, settings)
        chains.append(Chain(sampler, settings, density, ChainState(arrays, rng)))
    for count in (spec.draws,) if spec.draws else DRAW_ROUNDS:
        done = chains[0].state.iteration
        stage = f"Sampling on to {count} draws" if done else f"Sampling with {sampler.name}"
        job.progress.stage(stage, spec.chains * (settings.warmup + count - done))
        draws = run_chains(chains, count, job.jobs, job.progress)
        values, summary = _summarised(plan, posterior, draws)
        if not more_draws_would_help(summary):
            break
    verdict = judge_chains(summary, draws.statistics, settings.max_tree_depth)
    return Estimate(draws, values, summary, verdict)


def find_mode(plan: FitPlan, posterior: Posterior, optima: list[Optimum]) -> Estimate:
    """The mode of the density of the parameters as the config writes them."""
    density, context = posterior.density, posterior.density.new_context()
    flags = GRADIENT | WITHOUT_JACOBIAN
    distinct = rivals(density, optima)
    modes = [maximise(density, optimum.position, context, flags) for optimum in distinct]
    mode, origin = max(zip(modes, distinct, strict=True), key=lambda pair: pair[0].value)
    verdict = Verdict("Converged to a mode. This is one point: use nuts to learn its uncertainty.")
    slope = density.evaluate(mode.position, flags)[1][0]
    if slope @ local_covariance(density, mode.position, posterior.widths) @ slope > 1e-2:
        verdict.problems.append(
            "The density was still rising when the search stopped, so it may have no peak. "
            "Tighten the priors, or use nuts."
        )
    if len(distinct) > 1:
        verdict.cautions.append("Another mode is nearly as high.")
    adrift = np.array(plan.model.unknown_names)[np.abs(mode.position - origin.position) > 4]
    if adrift.size:
        verdict.cautions.append(
            f"The mode of {listing(adrift)} is at the edge of the prior: the data either pull "
            "beyond that edge or do not pin it down."
        )
    draws = Draws(mode.position[None, None], {"lp": np.array([[mode.value]])})
    return Estimate(draws, *_summarised(plan, posterior, draws), verdict)


def recheck_step(plan: FitPlan, posterior: Posterior, estimate: Estimate) -> None:
    """Repeat the likelihood at half the step, and add to the verdict if that matters.

    To first order, the spread over draws of the change in log density is the distance that the
    posterior would move, in its own standard deviations.
    """
    binding = plan.binding
    dt = min(binding.solver.dt or np.inf, np.diff(np.append(0, binding.dataset.times)).max())
    halved = binding.solver.model_copy(update={"dt": dt / 2})
    finer = plan.likelihood.bind(Problem(plan.system, halved, binding.dataset, Progress()))
    positions = estimate.draws.positions.reshape(-1, posterior.density.dimension)
    positions = positions[:: max(1, len(positions) // RECHECKED_DRAWS)]
    if len(positions) == 1:
        factor = np.linalg.cholesky(
            local_covariance(posterior.density, positions[0], posterior.widths)
        )
        positions = (
            positions + generator(0, Purpose.STARTS).standard_normal((50, len(factor))) @ factor.T
        )
    coarse = posterior.density.evaluate(positions, VALUE)[0]
    kept = positions[np.isfinite(coarse) & (coarse > coarse.max() - 50)]
    fine = Posterior(plan.system, plan.likelihood, finer).density.evaluate(kept, VALUE)[0]
    change = fine - posterior.density.evaluate(kept, VALUE)[0]
    shift = float(change.std()) if np.isfinite(change).all() else np.inf
    if shift > MAX_STEP_SHIFT or abs(change.mean()) > 2:
        estimate.verdict.problems.append(
            f"The step is too long for the fitted rates: halving it from {dt:g} changes the log "
            f"likelihood by up to {np.abs(change).max():.3g}. Shorten `solver.dt` and fit again."
        )
