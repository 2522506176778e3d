"""Exploring a posterior: finding starts, running chains, and judging the result."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from epi_cli.analysis.summary import summarise
from epi_cli.analysis.verdict import Verdict, judge_chains, more_draws_would_help
from epi_cli.arrays import Floats
from epi_cli.errors import ComputationError, listing
from epi_cli.likelihoods.density import GRADIENT, VALUE, WITHOUT_JACOBIAN
from epi_cli.likelihoods.differences import with_differences
from epi_cli.likelihoods.posterior import Posterior
from epi_cli.samplers.bfgs import Optimum, maximise
from epi_cli.samplers.chains import Chain, run_chains
from epi_cli.samplers.registry import CONJUGATE, LEAST_SQUARES, MAP, SAMPLERS, settings_for
from epi_cli.samplers.sampler import ChainState, Draws
from epi_cli.samplers.starts import local_covariance, rivals, scatter
from epi_cli.solvers.registry import SOLVERS
from epi_cli.solvers.streams import Purpose, generator
from epi_cli.store.checkpoint import FILE as CHECKPOINT_FILE
from epi_cli.store.checkpoint import read_checkpoint, write_checkpoint
from epi_cli.store.writer import RunWriter
from epi_cli.workflows.estimate_record import STEP_KEY, Estimate
from epi_cli.workflows.fit_plan import FitPlan, plan_fit
from epi_cli.workflows.job import Job
from epi_cli.workflows.least_squares import fit_squares
from epi_cli.workflows.search import Mode, search, starting_modes, tune_filter
from epi_cli.workflows.step_check import step_fault

# With `fit.draws` unset, chains go on through these lengths while more draws would help.
DRAW_ROUNDS = (1000, 2000, 4000, 8000)
MAX_STEP_DIVISION = 256
"""How many times shorter than the solver's default a fit makes its step, at most."""
CHECKED_FILTER_RUNS = 40


class Outcome(NamedTuple):
    posterior: Posterior
    estimate: Estimate
    plan: FitPlan
    """The plan that gave them, whose step may be shorter than the first one's."""


def estimate_posterior(
    job: Job,
    plan: FitPlan,
    writer: RunWriter | None = None,
    on_new_plan: Callable[[FitPlan], None] = lambda _plan: None,
) -> Outcome:
    """Fit; and if the step was too long and the config leaves it open, fit again with a shorter one.

    With a `writer`, chains are saved in its folder as they go, and taken up from what is there.
    """
    while True:
        try:
            posterior, estimate = _attempt(job, plan, writer)
        except ComputationError as error:
            if error.key != STEP_KEY or not _can_shorten(plan):
                raise
            division = 4
        else:
            fault = step_fault(plan, posterior, estimate)
            if fault is None or not _can_shorten(plan):
                estimate.verdict.problems += [fault.problem] if fault else []
                return Outcome(posterior, estimate, plan)
            division = fault.division
        assert plan.binding.solver.dt is not None
        step = plan.binding.solver.dt / division
        job.progress.warn(
            f"A step of {plan.binding.solver.dt:g} days is too long for the fitted rates, so the fit "
            f"starts again with `solver.dt: {step:g}`."
        )
        plan = replace(plan_fit(job, plan.inputs, plan.origin, step), is_step_free=True)
        if writer:
            (writer.folder / CHECKPOINT_FILE).unlink(missing_ok=True)
        on_new_plan(plan)


def _can_shorten(plan: FitPlan) -> bool:
    solver = plan.binding.solver
    default = SOLVERS[str(solver.method)].default_dt
    if not (plan.is_step_free and plan.likelihood.has_step_error and default and solver.dt):
        return False
    return solver.dt > default / MAX_STEP_DIVISION


def _attempt(job: Job, plan: FitPlan, writer: RunWriter | None) -> tuple[Posterior, Estimate]:
    timing = writer.timing if writer else nullcontext
    job.progress.stage("Compiling (quick after the first time)")
    with timing("compiling"):
        posterior = Posterior(plan.system, plan.likelihood, plan.binding)
    if plan.method == CONJUGATE:
        return posterior, draw_exactly(job, plan, posterior)
    if plan.method == LEAST_SQUARES:
        with timing("search"):
            return posterior, fit_squares(job, plan, posterior)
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
    if plan.likelihood.is_estimated:
        facts |= _lost_particles(job, posterior, estimate, facts["particles"])
    return posterior, replace(estimate, facts=facts)


def _lost_particles(
    job: Job, posterior: Posterior, estimate: Estimate, particles: int
) -> dict[str, Any]:
    """How often the filter gave a particle no weight for its negative rate. The verdict says so too."""
    positions = estimate.draws.positions.reshape(-1, posterior.density.dimension)
    chosen = np.linspace(0, len(positions) - 1, CHECKED_FILTER_RUNS).astype(int)
    job.progress.stage("Checking the filter")
    lost = posterior.lost_particles(positions[chosen])
    if not lost.any():
        return {}
    estimate.verdict.cautions.append(
        f"In {np.count_nonzero(lost)} of {len(lost)} runs of the filter, some particles reached a "
        f"negative or undefined rate and were given no weight: {lost.mean():.3g} of {particles} a run. "
        "If the model should go on from such states, wrap the rate in max(..., 0)."
    )
    return {"lost_particles": {"share_of_runs": np.mean(lost > 0), "mean_per_run": lost.mean()}}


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
