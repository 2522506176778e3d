"""Exploring a posterior: by the method that the plan names, and at a short enough step."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from epi_cli.analysis.verdict import Verdict, are_chains_apart
from epi_cli.density.density import GRADIENT, VALUE, WITHOUT_JACOBIAN, Density
from epi_cli.density.finite_differences import with_finite_differences
from epi_cli.errors import ComputationError, listing
from epi_cli.execution import Execution
from epi_cli.findings import Finding, Severity
from epi_cli.inference.approximation import approximate
from epi_cli.inference.empirical_bayes import given_variances
from epi_cli.inference.estimate_record import Estimate, point_estimate, values_and_summary
from epi_cli.inference.least_squares import fit_squares
from epi_cli.inference.maximum_likelihood.evaluation import evaluate_given
from epi_cli.inference.maximum_likelihood.if2 import fit_by_if2
from epi_cli.inference.methods import CONJUGATE, EVALUATE, IF2, LAPLACE, LEAST_SQUARES, MAP
from epi_cli.inference.plan import FitPlan, with_step
from epi_cli.inference.sampling import DRAW_ROUNDS, sample, states_near
from epi_cli.inference.search import hyperparameters, search, starting_modes, tune_filter
from epi_cli.inference.separate_modes.finding import (
    LEAST_KEPT_LOG_SHARE,
    Space,
    optima_from,
    scattered_optima,
    tempered_states,
    weighty_modes,
)
from epi_cli.inference.step_check import longer_step, step_fault
from epi_cli.optimisers.bfgs import Optimum, maximise
from epi_cli.optimisers.modes import distinct_modes, local_covariance
from epi_cli.paths.simulate import STEP_KEY
from epi_cli.posterior.posterior import Posterior
from epi_cli.progress import Progress
from epi_cli.rng.streams import Purpose, generator
from epi_cli.samplers.nuts import NUTS
from epi_cli.samplers.registry import settings_for
from epi_cli.samplers.sampler import Draws
from epi_cli.samplers.tempering.ladder import TEMPERING
from epi_cli.solvers.registry import solver_for
from epi_cli.store.checkpoint import FILE as CHECKPOINT_FILE
from epi_cli.store.writer import RunWriter

MAX_STEP_DIVISION = 256
"""How many times shorter than the solver's default a fit makes its step, at most."""
CHECKED_FILTER_RUNS = 40
MOST_TEMPERED_BY_DEFAULT = 100
"""With more estimated parameters, `auto` stays with NUTS."""


class Outcome(NamedTuple):
    posterior: Posterior
    estimate: Estimate
    plan: FitPlan
    """The plan that gave them, whose step may differ from the first one's."""


def estimate_posterior(
    plan: FitPlan,
    execution: Execution,
    writer: RunWriter | None = None,
    on_new_plan: Callable[[FitPlan], None] = lambda _plan: None,
) -> Outcome:
    """Fit; and if the step was too long and the config leaves it open, fit again with a shorter one.

    With a `writer`, chains are saved in its folder as they go, and taken up from what is there.
    """
    is_resumed = writer is not None and (writer.folder / CHECKPOINT_FILE).exists()
    if not is_resumed and (longer := longer_step(plan, execution)):
        plan = with_step(plan, longer, execution.progress)
        on_new_plan(plan)
    while True:
        try:
            posterior, estimate, plan = _attempt(plan, execution, writer, on_new_plan)
        except ComputationError as error:
            if error.key != STEP_KEY or not _can_shorten(plan):
                raise
            division = 4
        else:
            fault = step_fault(plan, posterior, estimate)
            if fault is None or not _can_shorten(plan):
                if fault:
                    estimate.verdict.add(Severity.FAILURE, "step-too-long", fault.finding)
                return Outcome(posterior, estimate, plan)
            division = fault.division
        assert plan.binding.solver.dt is not None
        step = plan.binding.solver.dt / division
        timeline = plan.model.timeline
        execution.progress.note(
            "step-shortened",
            f"A step of {timeline.length(plan.binding.solver.dt)} is too long for the fitted rates, "
            f"so the "
            f"fit starts again with `solver.dt: {step / timeline.unit_days:g}`.",
        )
        plan = replace(
            with_step(plan, step, execution.progress),
            is_step_free=True,
            is_method_free=plan.is_method_free,
        )
        if writer:
            (writer.folder / CHECKPOINT_FILE).unlink(missing_ok=True)
        on_new_plan(plan)


def _can_shorten(plan: FitPlan) -> bool:
    solver = plan.binding.solver
    default = solver_for(solver).default_step(plan.model.timeline)
    if not (plan.is_step_free and default and solver.dt):
        return False
    return solver.dt > default / MAX_STEP_DIVISION


def _attempt(
    plan: FitPlan,
    execution: Execution,
    writer: RunWriter | None,
    on_new_plan: Callable[[FitPlan], None],
) -> Outcome:
    """Fit at the plan's step. If there are separate modes, `auto` turns from NUTS to tempering."""
    timing = writer.timing if writer else nullcontext
    execution.progress.stage("Compiling (quick after the first time)")
    with timing("compiling"):
        posterior = Posterior(plan.system, plan.likelihood, plan.binding)
    if plan.method != TEMPERING.name and not _may_temper(plan):
        return Outcome(*_by_method(plan, posterior, execution, writer), plan)
    held = hyperparameters(plan.model)
    space = Space(posterior.density, posterior.centre, posterior.widths, held)
    with timing("search"):
        optima = search(plan, posterior, posterior.density, execution)
        # A hierarchy's peaks at typical hyperparameters say little about its modes.
        peaks = optima if held.any() else optima + scattered_optima(space, execution)
    with timing("sampling"):
        if plan.method == NUTS.name:
            if held.any() or len(weighty_modes(space, peaks)) == 1:
                estimate = _from_optima(
                    plan, posterior, posterior.density, optima, execution, writer
                )
                if not are_chains_apart(estimate.verdict.findings):
                    return Outcome(posterior, estimate, plan)
                peaks = peaks + optima_from(space, estimate.draws.positions[:, -1], execution.jobs)
                if len(weighty_modes(space, peaks, LEAST_KEPT_LOG_SHARE)) == 1:
                    return Outcome(posterior, estimate, plan)
            plan = _with_tempering(plan, execution.progress, writer)
            on_new_plan(plan)
        settings = settings_for(plan.method, plan.settings)
        first_states = partial(
            tempered_states, space, peaks, settings, plan.settings.chains, execution
        )
        return Outcome(posterior, sample(plan, posterior, first_states, execution, writer), plan)


def _may_temper(plan: FitPlan) -> bool:
    is_able = TEMPERING.name in plan.likelihood.methods and not plan.settings.empirical_bayes
    is_small = len(plan.model.estimated) <= MOST_TEMPERED_BY_DEFAULT
    return plan.is_method_free and plan.method == NUTS.name and is_able and is_small


def _with_tempering(plan: FitPlan, progress: Progress, writer: RunWriter | None) -> FitPlan:
    progress.note("tempered", "The posterior has separate modes, so the fit turns to tempering.")
    if writer:
        (writer.folder / CHECKPOINT_FILE).unlink(missing_ok=True)
    return replace(plan, config=plan.config.with_fit(method=TEMPERING.name), method=TEMPERING.name)


def _by_method(
    plan: FitPlan, posterior: Posterior, execution: Execution, writer: RunWriter | None
) -> tuple[Posterior, Estimate]:
    """Fit by any method but tempering. A filter's posterior is another, with its particles tuned."""
    timing = writer.timing if writer else nullcontext
    if plan.method == CONJUGATE:
        return posterior, draw_exactly(plan, posterior, execution.seed)
    if plan.method == LEAST_SQUARES:
        with timing("search"):
            return posterior, fit_squares(plan, posterior, execution)
    if plan.method == EVALUATE:
        with timing("evaluating"):
            return posterior, evaluate_given(plan, posterior, execution)
    if plan.method == IF2:
        with timing("search"):
            return posterior, fit_by_if2(
                plan, posterior, execution, writer.folder if writer else None
            )
    if plan.likelihood.is_estimated:
        with timing("search"):
            tuned = tune_filter(plan, execution)
        with timing("sampling"):
            first_states = partial(
                states_near, plan, tuned.posterior.density, [tuned.start], execution.seed
            )
            estimate = sample(plan, tuned.posterior, first_states, execution, writer)
        facts = {"particles": tuned.particles, "log_likelihood_sd": tuned.log_likelihood_sd}
        facts |= _lost_particles(tuned.posterior, estimate, tuned.particles, execution.progress)
        return tuned.posterior, replace(estimate, facts=facts)
    with timing("search"):
        density = posterior.density
        if not plan.likelihood.has_gradient:
            density = with_finite_differences(density)
        optima = search(plan, posterior, density, execution)
    with timing("sampling"):
        return posterior, _from_optima(plan, posterior, density, optima, execution, writer)


def _from_optima(
    plan: FitPlan,
    posterior: Posterior,
    density: Density,
    optima: list[Optimum],
    execution: Execution,
    writer: RunWriter | None,
) -> Estimate:
    """The estimate of a method that starts from the optima of `density`, which has some gradient."""
    if plan.method == MAP:
        return find_mode(plan, posterior, optima)
    sampled, findings = posterior.density, list[Finding]()
    if plan.settings.empirical_bayes and plan.method in (NUTS.name, LAPLACE):
        sampled, mode, findings = given_variances(plan, posterior, optima[0], execution)
        density, optima = sampled, [mode]
    if plan.method == LAPLACE:
        estimate = approximate(plan, posterior, sampled, optima, execution)
    else:
        modes = starting_modes(density, optima, posterior.widths)
        first_states = partial(states_near, plan, sampled, modes, execution.seed)
        estimate = sample(plan, posterior, first_states, execution, writer, sampled)
    estimate.verdict.findings.extend(findings)
    return estimate


def _lost_particles(
    posterior: Posterior, estimate: Estimate, particles: int, progress: Progress
) -> dict[str, Any]:
    """How often the filter gave a particle no weight for its negative rate. The verdict says so too."""
    positions = estimate.draws.positions.reshape(-1, posterior.density.dimension)
    chosen = np.linspace(0, len(positions) - 1, CHECKED_FILTER_RUNS).astype(int)
    progress.stage("Checking the filter")
    lost = posterior.lost_particles(positions[chosen])
    if not lost.any():
        return {}
    estimate.verdict.add(
        Severity.MINOR,
        "lost-particles",
        f"In {np.count_nonzero(lost)} of {len(lost)} runs of the filter, some particles reached a "
        f"negative or undefined rate and were given no weight: {lost.mean():.3g} of {particles} a run. "
        "If the model should go on from such states, wrap the rate in max(..., 0).",
    )
    return {"lost_particles": {"share_of_runs": np.mean(lost > 0), "mean_per_run": lost.mean()}}


def draw_exactly(plan: FitPlan, posterior: Posterior, seed: int) -> Estimate:
    """Independent draws from the gamma posteriors of a conjugate model."""
    spec, exact = plan.settings, plan.binding.conjugate()
    assert exact is not None
    shapes, rates = exact
    size = spec.draws or DRAW_ROUNDS[0], len(shapes)
    rngs = [generator(seed, Purpose.CHAINS, chain) for chain in range(spec.chains)]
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
    values, summary = values_and_summary(plan, posterior, draws)
    return Estimate(draws=draws, values=values, summary=summary, verdict=verdict)


def find_mode(plan: FitPlan, posterior: Posterior, optima: list[Optimum]) -> Estimate:
    """The mode of the density of the parameters as the config writes them."""
    density, context = posterior.density, posterior.density.new_context()
    flags = GRADIENT | WITHOUT_JACOBIAN
    distinct = distinct_modes(density, optima)
    modes = [maximise(density, optimum.position, context, flags) for optimum in distinct]
    mode, origin = max(zip(modes, distinct, strict=True), key=lambda pair: pair[0].value)
    verdict = Verdict(
        "Converged to a mode. This is one point: use nuts or `fit.profile` to learn its uncertainty."
    )
    slope = density.evaluate(mode.position, flags)[1][0]
    if slope @ local_covariance(density, mode.position, posterior.widths) @ slope > 1e-2:
        verdict.add(
            Severity.FAILURE,
            "still-rising",
            "The density was still rising when the search stopped, so it may have no peak. "
            "Tighten the priors, or use nuts.",
        )
    if len(distinct) > 1:
        verdict.add(Severity.MINOR, "second-mode", "Another mode is nearly as high.")
    at_edge = np.array(plan.model.estimated_names)[np.abs(mode.position - origin.position) > 4]
    if at_edge.size:
        verdict.add(
            Severity.MINOR,
            "on-a-bound",
            f"The mode of {listing(at_edge)} is at the edge of the prior: the data either pull "
            "beyond that edge or do not pin it down.",
        )
    estimate = point_estimate(plan, posterior, mode.position, mode.value, verdict)
    return replace(estimate, facts={"log_likelihood": posterior.log_likelihood(mode.position)})
