"""`fit.method: laplace`: draws from the Laplace approximation, judged by importance sampling."""

from dataclasses import replace

import numpy as np

from epi_cli.analysis.importance import Weights, normalised, resample, smoothed_weights
from epi_cli.analysis.loo import MAX_PARETO_K
from epi_cli.analysis.verdict import MIN_ESS, Verdict
from epi_cli.density.density import Density
from epi_cli.errors import ComputationError
from epi_cli.execution import Execution
from epi_cli.findings import Severity
from epi_cli.inference.estimate_record import Estimate, values_and_summary
from epi_cli.inference.plan import FitPlan
from epi_cli.inference.search import hyperparameters
from epi_cli.optimisers.bfgs import Optimum
from epi_cli.optimisers.laplace import propose
from epi_cli.optimisers.modes import distinct_modes
from epi_cli.posterior.posterior import Posterior
from epi_cli.rng.streams import Purpose, generator
from epi_cli.samplers.sampler import Draws

DEFAULT_DRAWS = 1000
PROPOSALS_PER_DRAW = 4

MIN_EFFECTIVE_SLICES = 40
_REMEDY = "Use `fit.method: nuts`."


def approximate(
    plan: FitPlan,
    posterior: Posterior,
    density: Density,
    optima: list[Optimum],
    execution: Execution,
) -> Estimate:
    """Proposals around the best optimum, resampled by their weights if those can be trusted."""
    count = plan.settings.draws or DEFAULT_DRAWS
    held = hyperparameters(plan.model) & (not plan.settings.empirical_bayes)
    execution.progress.stage("Approximating the posterior")
    proposals = propose(
        density,
        optima[0].position,
        held,
        posterior.widths,
        PROPOSALS_PER_DRAW * max(count, DEFAULT_DRAWS),
        execution,
    )
    is_possible = np.isfinite(proposals.log_ratios)
    if is_possible.sum() < MIN_ESS:
        raise ComputationError(
            "nearly all values around the mode are impossible, so a normal cannot stand for them.",
            _REMEDY,
            key=("fit", "method"),
        )
    weights = smoothed_weights(proposals.log_ratios)
    effective_slices = 1 / np.sum(np.bincount(proposals.slices, weights.shares) ** 2)
    verdict, shares = _judge(weights, effective_slices if held.any() else None), weights.shares
    if not verdict.has_converged:
        # A few proposals would take all the weight, and the intervals would be far too narrow.
        shares = normalised(np.where(is_possible, proposals.slice_log_ratios, -np.inf))
    if count < MIN_ESS:
        verdict.add(
            Severity.FAILURE,
            "few-draws",
            f"{count} draws are too few. Raise `fit.draws` to {MIN_ESS} or more.",
        )
    if len(distinct_modes(density, optima)) > 1:
        verdict.add(
            Severity.FAILURE,
            "second-mode",
            "Another mode is nearly as high, and is left out. Use `fit.method: tempering`.",
        )
    chosen = resample(shares, count, generator(execution.seed, Purpose.CHECKS))
    draws = Draws(proposals.positions[None, chosen], {"lp": proposals.log_densities[None, chosen]})
    values, summary = values_and_summary(plan, posterior, draws)
    estimate = Estimate(
        draws=draws,
        values=values,
        summary=summary,
        verdict=verdict,
        facts={"pareto_k": weights.pareto_k},
        effective_draws=float(min(weights.effective_draws, count)),
    )
    summary = estimate.qualified(summary)
    summary.loc[held, "ess_bulk"] = min(effective_slices, count)
    return replace(estimate, summary=summary)


def _judge(weights: Weights, effective_slices: float | None) -> Verdict:
    """The verdict on the weights, which `effective_slices` values of any hyperparameters share."""
    measured = (
        f"Pareto k is {weights.pareto_k:.2f}, with {weights.effective_draws:.0f} effective draws"
    )
    verdict = Verdict(
        f"An approximation that passes its check: {measured}. Confirm final results with nuts.",
        failure="A poor approximation: do not trust this fit.",
    )
    if not (weights.pareto_k <= MAX_PARETO_K and weights.effective_draws >= MIN_ESS):
        verdict.add(
            Severity.FAILURE,
            "not-normal",
            f"The posterior is too far from a normal: {measured}, and should be at most "
            f"{MAX_PARETO_K}, with at least {MIN_ESS}. {_REMEDY}",
        )
    elif effective_slices is not None and effective_slices < MIN_EFFECTIVE_SLICES:
        verdict.add(
            Severity.FAILURE,
            "not-normal",
            f"The parameters of the priors rest on only {effective_slices:.0f} effective values, where "
            f"{MIN_EFFECTIVE_SLICES} are needed. {_REMEDY}",
        )
    return verdict
