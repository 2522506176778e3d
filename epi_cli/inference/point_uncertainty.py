"""Draws to forecast or simulate from, for a fit that gave only a point."""

from contextlib import suppress
from dataclasses import replace

from epi_cli.arrays import Floats
from epi_cli.errors import ComputationError
from epi_cli.execution import Execution
from epi_cli.findings import Finding, Severity, with_severity
from epi_cli.inference.estimate import estimate_posterior
from epi_cli.inference.estimate_record import Estimate
from epi_cli.inference.least_squares import resamples_around
from epi_cli.inference.methods import IF2, LAPLACE, LEAST_SQUARES, MAP
from epi_cli.inference.plan import FitPlan
from epi_cli.samplers.registry import SAMPLERS


def with_uncertainty(
    plan: FitPlan, draws: Floats, execution: Execution
) -> tuple[Floats, list[Finding]]:
    """A fit's draws (draws, estimated), or draws around its one point; and what is wrong with those."""
    progress = execution.progress
    if plan.method == LEAST_SQUARES:
        progress.note(
            "point-widened", "The paths draw their parameters from their sampling distribution."
        )
        return resamples_around(plan, draws[0], execution.seed), []
    if plan.method == MAP:
        method, estimate = _posterior(replace(plan, is_step_free=False), execution)
        progress.note(
            "point-widened", f"The fit is one point, so the paths take their draws from {method}."
        )
        return estimate.pooled, with_severity(estimate.verdict.findings, Severity.FAILURE)
    if plan.method == IF2:
        progress.warn(
            "point-fit",
            "The fit is a single point, so the intervals leave out its uncertainty. Use "
            "`fit.method: pmmh`.",
        )
    return draws, []


def _posterior(plan: FitPlan, execution: Execution) -> tuple[str, Estimate]:
    """The Laplace approximation if it passes its check, or else the likelihood's own sampler."""
    if LAPLACE in plan.likelihood.methods:
        with suppress(ComputationError):
            estimate = estimate_posterior(replace(plan, method=LAPLACE), execution).estimate
            if estimate.verdict.has_converged:
                return LAPLACE, estimate
    method = next(name for name in plan.likelihood.methods if name in SAMPLERS)
    return method, estimate_posterior(replace(plan, method=method), execution).estimate
