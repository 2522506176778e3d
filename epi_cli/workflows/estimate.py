"""Exploring a posterior: finding starts, running chains, and judging the result."""

from contextlib import nullcontext
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from epi_cli.analysis.summary import summarise
from epi_cli.analysis.verdict import Verdict, judge_chains, more_draws_would_help
from epi_cli.arrays import Floats
from epi_cli.errors import listing
from epi_cli.likelihoods.density import GRADIENT, VALUE, WITHOUT_JACOBIAN
from epi_cli.likelihoods.differences import with_differences
from epi_cli.likelihoods.likelihood import Problem
from epi_cli.likelihoods.posterior import Posterior
from epi_cli.progress import Progress
from epi_cli.samplers.bfgs import Optimum, maximise
from epi_cli.samplers.chains import Chain, run_chains
from epi_cli.samplers.registry import CONJUGATE, LEAST_SQUARES, MAP, SAMPLERS, settings_for
from epi_cli.samplers.sampler import ChainState, Draws
from epi_cli.samplers.starts import local_covariance, rivals, scatter
from epi_cli.solvers.ensemble import Ensemble
from epi_cli.solvers.streams import Purpose, generator
from epi_cli.spec.schema import FitSpec
from epi_cli.store.checkpoint import read_checkpoint, write_checkpoint
from epi_cli.store.writer import RunWriter
from epi_cli.workflows.estimate_record import Estimate
from epi_cli.workflows.fit_plan import FitPlan
from epi_cli.workflows.job import Job
from epi_cli.workflows.least_squares import fit_squares
from epi_cli.workflows.scenarios import step_error
from epi_cli.workflows.search import Mode, search, starting_modes, tune_filter

# With `fit.draws` unset, chains go on through these lengths while more draws would help.
DRAW_ROUNDS = (1000, 2000, 4000, 8000)
RECHECKED_DRAWS = 200
MAX_STEP_SHIFT = 0.3
"""How far, in posterior standard deviations, halving the step may move the estimates."""


def estimate_posterior(
    job: Job, plan: FitPlan, writer: RunWriter | None = None
) -> tuple[Posterior, Estimate]:
    """With a `writer`, chains are saved in its folder as they go, and taken up from what is there."""
    timing = writer.timing if writer else nullcontext
    job.progress.stage("Compiling (quick after the first time)")
    with timing("compiling"):
        posterior = Posterior(plan.system, plan.likelihood, plan.binding)
    if plan.method == CONJUGATE:
        return posterior, draw_exactly(job, plan, posterior)
    if plan.method == LEAST_SQUARES:
        with timing("search"):
            estimate = fit_squares(job, plan, posterior)
        recheck_path(plan, estimate)
        return posterior, estimate
    job.progress.stage("Searching for a start")
    with timing("search"):
        if plan.likelihood.is_estimated:
            posterior, modes, facts = tune_filter(job, plan)
        else:
            guide = (
                posterior.density
                if plan.likelihood.has_gradient
                else with_differences(posterior.density)
            )
            optima = search(job, plan, posterior, guide)
            modes, facts = starting_modes(guide, optima, posterior.widths), {}
    with timing("sampling"):
        is_point = plan.method == MAP
        estimate = (
            find_mode(plan, posterior, optima)
            if is_point
            else sample(job, plan, posterior, modes, writer)
        )
    if plan.likelihood.has_step_error:
        recheck_step(plan, posterior, estimate)
    return posterior, replace(estimate, facts=facts)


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


def _summarised(plan: FitPlan, posterior: Posterior, draws: Draws) -> tuple[Floats, pd.DataFrame]:
    values = posterior.transform.constrain(draws.positions)
    by_name = dict(zip(plan.model.unknown_names, np.moveaxis(values, -1, 0), strict=True))
    return values, summarise(by_name)


def sample(
    job: Job, plan: FitPlan, posterior: Posterior, modes: list[Mode], writer: RunWriter | None
) -> Estimate:
    spec, density = job.config.spec.fit, posterior.density
    sampler, settings = SAMPLERS[plan.method], settings_for(plan.method, spec)

    def new_chain(index: int) -> Chain:
        mode, covariance = modes[index % len(modes)]
        rng = generator(job.seed, Purpose.CHAINS, index)
        start = scatter(density, mode, covariance, rng, GRADIENT * plan.likelihood.has_gradient)
        state = ChainState(sampler.start(start, covariance, settings), rng)
        return Chain(sampler, settings, density, state)

    if writer and (saved := read_checkpoint(writer.folder)):
        chains = [Chain(sampler, settings, density, state, blocks) for state, blocks in saved]
    else:
        chains = [new_chain(index) for index in range(spec.chains)]
    checkpoint = partial(write_checkpoint, writer.folder, chains) if writer else lambda: None
    for count in (spec.draws,) if spec.draws else DRAW_ROUNDS:
        left = sum(max(settings.warmup + count - chain.state.iteration, 0) for chain in chains)
        is_under_way = chains[0].state.iteration > 0
        job.progress.stage(
            f"Sampling on to {count} draws" if is_under_way else f"Sampling with {sampler.name}",
            left,
        )
        draws = run_chains(chains, count, job.jobs, job.progress, checkpoint)
        values, summary = _summarised(plan, posterior, draws)
        if not more_draws_would_help(summary):
            break
    verdict = judge_chains(summary, draws.statistics, settings)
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
    finer = plan.likelihood.bind(
        Problem(plan.system, halved, binding.dataset, Progress(), FitSpec())
    )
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


def recheck_path(plan: FitPlan, estimate: Estimate) -> None:
    ensemble = Ensemble(
        plan.system, plan.binding.solver, np.union1d(0, plan.binding.dataset.times), 0
    )
    if complaint := step_error(ensemble, estimate.values[0]):
        estimate.verdict.problems.append(complaint)
