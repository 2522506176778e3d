"""A fit by least squares: what the residuals are, and what to say of the result."""

from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import Any

import numpy as np

from epi_cli.analysis.summary import summarise
from epi_cli.analysis.verdict import Verdict
from epi_cli.arrays import Floats, Mask
from epi_cli.errors import listing
from epi_cli.likelihoods.centres import Centres
from epi_cli.likelihoods.posterior import Posterior
from epi_cli.samplers.bfgs import maximise
from epi_cli.samplers.least_squares import Solution, minimise_squares
from epi_cli.samplers.sampler import Draws
from epi_cli.solvers.streams import Purpose, generator
from epi_cli.spec.evaluate import evaluate
from epi_cli.spec.tree import is_number
from epi_cli.workflows.estimate_record import Estimate, no_start
from epi_cli.workflows.fit_plan import FitPlan
from epi_cli.workflows.job import Job

NEAR_A_BOUND = 1e-3


@dataclass(frozen=True)
class _Weighted:
    centres: Centres
    targets: Floats
    scales: Floats

    def copy(self) -> "_Weighted":
        return replace(self, centres=self.centres.copy())

    def at(self, unknowns: Floats, which: Any = slice(None)) -> Floats:
        return np.asarray(
            (self.centres.at(unknowns, which) - self.targets[which]) / self.scales[which]
        )

    def slopes(self, unknowns: Floats, which: Any = slice(None)) -> Floats:
        return np.asarray(self.centres.slopes(unknowns, which) / self.scales[which, None])


def _weighted(job: Job, plan: FitPlan) -> _Weighted:
    centres, weights = Centres.of(plan.system, plan.binding), job.config.spec.fit.weights
    targets, scales = centres.observed.copy(), np.ones(len(centres.observed))
    for index, (name, distribution) in enumerate(plan.model.observations.items()):
        own, is_log = centres.series == index, distribution.family.name == "lognormal"
        if is_log:
            targets[own] = np.log(targets[own])
        if isinstance(weights, str):
            scales[own] = 1.0 if is_log else np.maximum(np.abs(targets[own]), 1.0)
        elif name in weights:
            scales[own] = weights[name] ** -0.5
        elif distribution.family.name in ("normal", "lognormal") and is_number(
            distribution.arguments[1]
        ):
            scales[own] = evaluate(distribution.arguments[1])
    return _Weighted(centres, targets, scales)


def fit_squares(job: Job, plan: FitPlan, posterior: Posterior) -> Estimate:
    residuals, transform = _weighted(job, plan), posterior.transform
    together = plan.model.first_knots

    def scatter(start: int, count: int) -> Floats:
        noise = generator(job.seed, Purpose.STARTS, start).standard_normal((count, len(together)))
        spread = np.minimum(posterior.widths, 2.0) * (noise[:, together] + 0.1 * noise)
        points = transform.constrain(posterior.centre + spread)
        return np.where(np.isnan(plan.start) | (start > 1), points, plan.start)

    bounds = np.array([transform.low, transform.high])
    solution = minimise_squares(
        residuals, scatter, bounds, job.config.spec.fit.starts, job.jobs, job.progress
    )
    if solution is None:
        raise no_start(plan, posterior, posterior.centre)
    position = np.clip(transform.unconstrain(solution.values), -300, 300)
    values = solution.values
    if not solution.is_used.all():
        # What only the noise depends on gets its mode, given the rest.
        position = maximise(
            posterior.density, position, posterior.density.new_context(), held=solution.is_used
        ).position
        values = np.where(solution.is_used, values, transform.constrain(position))
    summary = summarise(
        {
            name: value[None, None]
            for name, value in zip(plan.model.unknown_names, values, strict=True)
        }
    )
    summary["sd"], reach = solution.errors, NormalDist().inv_cdf(0.95) * solution.errors
    summary["q05"], summary["q95"] = (np.clip(values + sign * reach, *bounds) for sign in (-1, 1))
    verdict, facts = _judge(plan, solution, bounds, _untouched(posterior, position, solution))
    draws = Draws(
        position[None, None], {"lp": np.array([[-0.5 * np.sum(residuals.at(values) ** 2)]])}
    )
    return Estimate(
        draws, values[None, None], summary, verdict, facts | _misfit(plan, residuals, values)
    )


def _untouched(posterior: Posterior, position: Floats, solution: Solution) -> Mask:
    """The unknowns on which neither the residuals nor their noise depend."""
    moved = posterior.pointwise(position + np.eye(len(position)))
    is_same = np.isclose(moved, posterior.pointwise(position[None]), 1e-12, 0, equal_nan=True)
    return np.asarray(~solution.is_used & is_same.all(axis=(1, 2)))


def _judge(
    plan: FitPlan, solution: Solution, bounds: Floats, untouched: Mask
) -> tuple[Verdict, dict[str, Any]]:
    names, values, errors = np.array(plan.model.unknown_names), solution.values, solution.errors
    width = bounds[1] - bounds[0]
    scale = np.where(np.isfinite(width), width, np.nan_to_num(errors, nan=0, posinf=0))
    on_bound = solution.is_used & (np.abs(bounds - values).min(axis=0) <= NEAR_A_BOUND * scale)
    # A 95% interval that is as wide as the bounds, or that reaches twice the value away.
    loose = untouched | (errors > np.where(np.isfinite(width), width / 4, np.abs(values)))
    reached = "Converged to" if solution.has_converged else "Stopped near"
    verdict = Verdict(f"{reached} a least sum of squares. The intervals assume independent errors.")
    if not solution.has_converged:
        verdict.cautions.append("The sum was still falling slowly when the search stopped.")
    if on_bound.any():
        verdict.cautions.append(
            f"On a bound: {listing(names[on_bound], 50)}. The bound set these values, not the data."
        )
    if loose.any():
        verdict.cautions.append(
            f"The data do not pin down {listing(names[loose], 50)}: very different values fit as "
            "well. Fix some of them, or fit more series."
        )
    return verdict, {"on_bound": names[on_bound], "not_identified": names[loose]}


def _misfit(plan: FitPlan, residuals: _Weighted, values: Floats) -> dict[str, Any]:
    """Each series' errors in its own units: over all rows, and in each phase."""
    centres, model = residuals.centres, plan.model
    fitted, times = centres.at(values), plan.binding.dataset.times[centres.rows]
    phase = np.searchsorted(list(model.phases.values()), times, "right") - 1
    spans = {"all": np.ones(len(times), bool)} | {
        name: phase == i for i, name in enumerate(model.phases)
    }
    rows = []
    for index, (name, distribution) in enumerate(model.observations.items()):
        gaps = (
            np.exp(np.minimum(fitted, 700)) if distribution.family.name == "lognormal" else fitted
        ) - centres.observed
        for span, inside in spans.items():
            if (own := inside & (centres.series == index)).any():
                relative = np.abs(gaps[own]) / np.maximum(np.abs(centres.observed[own]), 1e-300)
                rows.append(
                    {
                        "series": name,
                        "phase": span,
                        "rmse": np.sqrt(np.mean(gaps[own] ** 2)),
                        "median_relative_error": np.median(relative),
                    }
                )
    return {"misfit": rows}
