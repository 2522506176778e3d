"""A fit by least squares: what the residuals are, and what to say of the result."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from epi_cli.analysis.summary import summarise
from epi_cli.analysis.verdict import Verdict
from epi_cli.arrays import Floats, Mask
from epi_cli.errors import listing
from epi_cli.execution import Execution
from epi_cli.findings import Severity
from epi_cli.inference.estimate_record import Estimate, no_start
from epi_cli.inference.plan import FitPlan
from epi_cli.optimisers.bfgs import maximise
from epi_cli.optimisers.least_squares import Solution, groups_of, minimise_squares
from epi_cli.optimisers.sandwich import covariance
from epi_cli.posterior.fitted_values import FittedValues
from epi_cli.posterior.posterior import Posterior
from epi_cli.rng.streams import Purpose, generator
from epi_cli.samplers.sampler import Draws
from epi_cli.spec.dimensions import base_name
from epi_cli.spec.evaluate import evaluate
from epi_cli.spec.tree import is_number

DEFAULT_STARTS = 12
RESAMPLES = 2000
NEAR_A_BOUND = 1e-3


@dataclass(frozen=True)
class _WeightedResiduals:
    """(fitted value - target) / scale, for each observed value. A lognormal's are on the log scale."""

    fitted_values: FittedValues
    targets: Floats
    scales: Floats
    is_log: Mask

    def copy(self) -> "_WeightedResiduals":
        return replace(self, fitted_values=self.fitted_values.copy())

    def at(self, parameters: Floats, which: Any = slice(None)) -> Floats:
        return np.asarray(
            (self.fitted_values.at(parameters, which) - self.targets[which]) / self.scales[which]
        )

    def jacobian(self, parameters: Floats, which: Any = slice(None)) -> Floats:
        return np.asarray(self.fitted_values.jacobian(parameters, which) / self.scales[which, None])


def weighted_residuals(plan: FitPlan) -> _WeightedResiduals:
    fitted_values, weights = FittedValues.of(plan.system, plan.binding), plan.settings.weights
    targets, scales = fitted_values.observed.copy(), np.ones(len(fitted_values.observed))
    are_logs = np.zeros(len(targets), dtype=bool)
    for index, (name, distribution) in enumerate(plan.model.observations.items()):
        in_series, is_log = fitted_values.series == index, distribution.family.name == "lognormal"
        if is_log:
            targets[in_series], are_logs[in_series] = np.log(targets[in_series]), True
        if isinstance(weights, str):
            scales[in_series] = 1.0 if is_log else np.maximum(np.abs(targets[in_series]), 1.0)
        elif base_name(name) in weights:
            scales[in_series] = weights[base_name(name)] ** -0.5
        elif distribution.family.name in ("normal", "lognormal") and is_number(
            distribution.arguments[1]
        ):
            scales[in_series] = evaluate(distribution.arguments[1])
    return _WeightedResiduals(fitted_values, targets, scales, are_logs)


class _Spread:
    """The sampling distribution of an estimate: Student's t, for each group of linked parameters.

    Where the errors grow with the counts, it is that of the log of any parameter with only a lower bound.
    """

    def __init__(self, residuals: _WeightedResiduals, values: Floats, bounds: Floats) -> None:
        self.values, self.bounds, self.groups = values, bounds, []
        self.errors, self.freedom = np.full(len(values), np.nan), np.ones(len(values))
        self.is_log = np.zeros(len(values), dtype=bool)
        fitted, jacobian = residuals.fitted_values, np.nan_to_num(residuals.jacobian(values))
        means, gaps = np.where(residuals.is_log, 0.0, fitted.at(values)), residuals.at(values)
        for rows, columns in groups_of(jacobian != 0):
            found = covariance(
                jacobian[rows][:, columns],
                gaps[rows],
                means[rows],
                residuals.scales[rows],
                fitted.series[rows],
            )
            self.groups.append((columns, found))
            self.errors[columns] = np.where(
                found.is_flat, np.inf, np.linalg.norm(found.factor, axis=1)
            )
            self.freedom[columns], self.is_log[columns] = found.freedom, found.is_growing
        self.is_log &= (
            (bounds[1] == np.inf)
            & np.isfinite(bounds[0])
            & (self.errors < 2 * (values - bounds[0]))
        )

    def _moved(self, shifts: Floats) -> Floats:
        above = np.where(self.is_log, self.values - self.bounds[0], 1.0)
        with np.errstate(over="ignore"):
            shifts = np.where(self.is_log, above * np.expm1(shifts / above), shifts)
        return np.asarray(np.clip(self.values + shifts, *self.bounds))

    def interval(self, level: float) -> tuple[Floats, Floats]:
        from scipy.special import stdtrit

        reach = stdtrit(self.freedom, (1 + level) / 2) * self.errors
        return self._moved(-reach), self._moved(reach)

    def draws(self, rng: np.random.Generator) -> Floats:
        shifts = np.zeros((RESAMPLES, len(self.values)))
        for columns, found in self.groups:
            widths = np.sqrt(found.freedom / rng.chisquare(found.freedom, (RESAMPLES, 1)))
            shifts[:, columns] = (
                widths * rng.standard_normal((RESAMPLES, found.factor.shape[1])) @ found.factor.T
            )
        return self._moved(shifts)


def resamples_around(plan: FitPlan, values: Floats, seed: int) -> Floats:
    """Draws (draws, estimated) from the sampling distribution of a least-squares estimate.

    It is truncated at the bounds, as far as that leaves a tenth of the draws: one that is held at a
    bound, such as no first cases, no longer fits the data.
    """
    bounds = np.array([parameter.prior.support() for parameter in plan.model.estimated]).T
    residuals = weighted_residuals(plan)
    draws = _Spread(residuals, values, bounds).draws(generator(seed, Purpose.CHECKS))
    held = np.sum((draws == bounds[0]) | (draws == bounds[1]), axis=1)
    draws = draws[held <= np.quantile(held, 0.1)]
    with np.errstate(all="ignore"):
        is_possible = [np.isfinite(residuals.at(draw)).all() for draw in draws]
    return np.vstack([values, draws[is_possible]])


def fit_squares(plan: FitPlan, posterior: Posterior, execution: Execution) -> Estimate:
    """The least-squares estimate within the priors' bounds, with intervals from its Jacobian."""
    residuals, transform = weighted_residuals(plan), posterior.transform
    first_knots = plan.model.first_knots

    def random_points(start: int, count: int) -> Floats:
        noise = generator(execution.seed, Purpose.STARTS, start).standard_normal(
            (count, len(first_knots))
        )
        spread = np.minimum(posterior.widths, 2.0) * (noise[:, first_knots] + 0.1 * noise)
        points = transform.constrain(posterior.centre + spread)
        return np.where(np.isnan(plan.start) | (start > 1), points, plan.start)

    bounds = np.array([transform.low, transform.high])
    solution = minimise_squares(
        residuals, random_points, bounds, plan.settings.starts or DEFAULT_STARTS, execution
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
            for name, value in zip(plan.model.estimated_names, values, strict=True)
        }
    )
    spread = _Spread(residuals, values, bounds)
    summary["sd"], (summary["q05"], summary["q95"]) = spread.errors, spread.interval(0.9)
    verdict, facts = _judge(plan, solution, spread, _untouched(posterior, position, solution))
    draws = Draws(
        position[None, None], {"lp": np.array([[-0.5 * np.sum(residuals.at(values) ** 2)]])}
    )
    return Estimate(
        draws=draws,
        values=values[None, None],
        summary=summary,
        verdict=verdict,
        resamples=spread.draws(generator(execution.seed, Purpose.CHECKS)),
        facts=facts | _misfit(plan, residuals, values),
    )


def _untouched(posterior: Posterior, position: Floats, solution: Solution) -> Mask:
    """The estimated parameters on which neither the residuals nor their noise depend."""
    moved = posterior.pointwise(position + np.eye(len(position)))
    is_same = np.isclose(moved, posterior.pointwise(position[None]), 1e-12, 0, equal_nan=True)
    return np.asarray(~solution.is_used & is_same.all(axis=(1, 2)))


def _judge(
    plan: FitPlan, solution: Solution, spread: _Spread, untouched: Mask
) -> tuple[Verdict, dict[str, Any]]:
    """The verdict on a solution, and the parameters that are on a bound or are not identifiable."""
    names, values, errors = np.array(plan.model.estimated_names), solution.values, spread.errors
    bounds = spread.bounds
    width = bounds[1] - bounds[0]
    scale = np.where(np.isfinite(width), width, np.nan_to_num(errors, nan=0, posinf=0))
    on_bound = solution.is_used & (np.abs(bounds - values).min(axis=0) <= NEAR_A_BOUND * scale)
    # A 95% interval that is as wide as the bounds, or that reaches twice the value away.
    loose = untouched | (errors > np.where(np.isfinite(width), width / 4, np.abs(values)))
    reached = "Converged to" if solution.has_converged else "Stopped near"
    verdict = Verdict(f"{reached} a least sum of squares. The intervals assume independent errors.")
    if not solution.has_converged:
        verdict.add(
            Severity.MINOR,
            "still-rising",
            "The sum was still falling slowly when the search stopped.",
        )
    if on_bound.any():
        verdict.add(
            Severity.MINOR,
            "on-a-bound",
            f"On a bound: {listing(names[on_bound], 50)}. The bound set these values, not the data.",
        )
    if loose.any():
        verdict.add(
            Severity.MINOR,
            "uninformed",
            f"The data do not pin down {listing(names[loose], 50)}: very different values fit as "
            "well. Fix some of them, or fit more series.",
        )
    return verdict, {"on_bound": names[on_bound], "not_identified": names[loose]}


def _misfit(plan: FitPlan, residuals: _WeightedResiduals, values: Floats) -> dict[str, Any]:
    """Each series' errors in its own units: over all rows, and in each phase."""
    fitted_values, model = residuals.fitted_values, plan.model
    fitted, times = fitted_values.at(values), plan.binding.dataset.times[fitted_values.rows]
    phase = np.searchsorted(list(model.phases.values()), times, "right") - 1
    spans = {"all": np.ones(len(times), bool)} | {
        name: phase == i for i, name in enumerate(model.phases)
    }
    rows = []
    for index, (name, distribution) in enumerate(model.observations.items()):
        gaps = (
            np.exp(np.minimum(fitted, 700)) if distribution.family.name == "lognormal" else fitted
        ) - fitted_values.observed
        for span, inside in spans.items():
            if (chosen := inside & (fitted_values.series == index)).any():
                relative = np.abs(gaps[chosen]) / np.maximum(
                    np.abs(fitted_values.observed[chosen]), 1e-300
                )
                rows.append(
                    {
                        "series": name,
                        "phase": span,
                        "rmse": np.sqrt(np.mean(gaps[chosen] ** 2)),
                        "median_relative_error": np.median(relative),
                    }
                )
    return {"misfit": rows}
