"""`fit.method: evaluate`: the log likelihood at one point, and each row's part in it."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from epi_cli.analysis.bands import LEVELS
from epi_cli.analysis.diagnostics.residuals import poor_fit, quantile_residuals
from epi_cli.analysis.verdict import Verdict
from epi_cli.arrays import Floats
from epi_cli.errors import ComputationError
from epi_cli.execution import Execution
from epi_cli.findings import Severity, found
from epi_cli.inference.estimate_record import Estimate, point_estimate, why_impossible
from epi_cli.inference.maximum_likelihood.filter_runs import describe_collapse, run_filters
from epi_cli.inference.plan import FitPlan
from epi_cli.lazy import pd
from epi_cli.likelihoods.filter.replicates import Replicates
from epi_cli.likelihoods.likelihood import Evaluation
from epi_cli.paths.shares import observe_whole
from epi_cli.posterior.posterior import Posterior
from epi_cli.rng.streams import Purpose, generator
from epi_cli.spec.tree import Name
from epi_cli.store.tables import clock_column, with_labels

NOISY_SD, HOPELESS_SD = 1.5, 3.0
"""Beyond these sds of one run's log likelihood, the mean of a few runs tends to fall short."""


def evaluate_given(plan: FitPlan, posterior: Posterior, execution: Execution) -> Estimate:
    """The likelihood at the config's values, on which the plan has centred the priors."""
    position = np.zeros(len(plan.model.estimated))
    verdict = Verdict("", failure="Do not trust this log likelihood.")
    if plan.binding.filter:
        estimate = evaluate_filter(plan, posterior, position, verdict, execution)
    else:
        estimate = _evaluate_directly(plan, posterior, position, verdict, execution.seed)
    verdict.success = f"The log likelihood at the given values is {in_words(estimate)}."
    return estimate


def in_words(estimate: Estimate) -> str:
    value, error = estimate.facts["log_likelihood"], estimate.facts["log_likelihood_se"]
    return f"{value:.2f}, with a Monte Carlo error of {error:.2f}" if error else f"{value:.3f}"


def _evaluate_directly(
    plan: FitPlan, posterior: Posterior, position: Floats, verdict: Verdict, seed: int
) -> Estimate:
    if plan.binding.evaluate:
        total, error = plan.binding.evaluate(posterior.values_at(position), seed)
    else:
        total, error = Evaluation(posterior.log_likelihood(position))
    if total == -math.inf:
        cause = why_impossible(plan, posterior, position)
        raise ComputationError(
            f"the data are impossible at the given values: {cause.problem}",
            cause.remedy,
            key=cause.key,
        )
    terms = posterior.pointwise(position[None])[0]
    return replace(
        point_estimate(plan, posterior, position, total, verdict),
        facts={"log_likelihood": total, "log_likelihood_se": error},
        terms=terms,
        tables={"likelihood.csv": _by_row(plan, terms, {})} if terms.size else {},
    )


def evaluate_filter(
    plan: FitPlan, posterior: Posterior, position: Floats, verdict: Verdict, execution: Execution
) -> Estimate:
    """A position as an estimate, with its likelihood from fresh runs. `verdict` gains their faults."""
    runs, particles = run_filters(plan, posterior.values_at(position), execution)
    _judge_runs(plan, runs, particles, verdict)
    rng, is_finished = generator(execution.seed, Purpose.NOISE), np.isfinite(runs.totals)
    predicted = _one_step_ahead(plan, np.concatenate(runs.sampled[is_finished], axis=-1), rng)
    quantiles = [
        np.nanquantile(draws, list(LEVELS.values()), axis=0) for draws in predicted.values()
    ]
    columns = dict(zip(LEVELS, np.stack(quantiles, axis=-1), strict=True))
    effective = runs.effective[is_finished].mean(axis=0)
    columns["effective_particles"] = np.broadcast_to(effective[:, None], runs.terms.shape)
    observed = plan.binding.dataset.aligned
    residuals = {
        name: quantile_residuals(observed[name], draws, rng) for name, draws in predicted.items()
    }
    complaints = (
        poor_fit(n, values[~np.isnan(values)])
        for n, values in residuals.items()
        if observed[n].is_present.any()
    )
    verdict.findings += found(Severity.MAJOR, "poor-fit", filter(None, complaints))
    facts = {
        "log_likelihood": runs.log_likelihood,
        "log_likelihood_se": runs.error,
        "log_likelihood_sd": runs.sd,
        "log_likelihoods": runs.totals,
        "particles": particles,
        "least_effective_particles": effective.min(),
    }
    return replace(
        point_estimate(plan, posterior, position, runs.log_likelihood, verdict),
        facts=facts,
        terms=runs.terms,
        tables={"likelihood.csv": _by_row(plan, runs.terms, columns)},
    )


def _judge_runs(plan: FitPlan, runs: Replicates, particles: int, verdict: Verdict) -> None:
    count = len(runs.totals)
    if runs.collapses:
        cause, remedy = describe_collapse(plan, runs.collapses)
        is_serious = len(runs.collapses) >= count / 2
        verdict.add(
            Severity.FAILURE if is_serious else Severity.MINOR,
            "filter-collapsed",
            f"The filter collapsed in {len(runs.collapses)} of {count} runs: {cause}. {remedy}",
        )
    finished = runs.totals[np.isfinite(runs.totals)]
    if len(finished) > 1 and (sd := finished.std(ddof=1)) > NOISY_SD:
        verdict.add(
            Severity.FAILURE if sd > HOPELESS_SD else Severity.MINOR,
            "noisy-filter",
            f"Runs of {particles} particles differ by an sd of {sd:.1f}, so the true log likelihood may "
            "be higher by more than its error. Raise `fit.particles`, or mend the model where few "
            "particles are effective.",
        )
    if runs.lost.any():
        verdict.add(
            Severity.MINOR,
            "lost-particles",
            f"Some particles reached a negative or undefined rate and were given no weight: "
            f"{runs.lost.mean():.3g} a run. If the model should go on from such states, wrap the rate "
            "in max(..., 0).",
        )


def _one_step_ahead(
    plan: FitPlan, arguments: Floats, rng: np.random.Generator
) -> dict[str, Floats]:
    """Draws (draws, rows) of each series given the rows before, from (rows, arguments, draws)."""
    remaining, shape = iter(arguments.transpose(1, 2, 0)), (arguments.shape[2], len(arguments))
    variables, plain = dict[str, Floats](), {}
    for name, distribution in plan.model.observations.items():
        given = {
            f"{name} {argument}": next(remaining) for argument in distribution.family.arguments
        }
        variables |= given
        plain[name] = replace(distribution, arguments=tuple(map(Name, given)))
    predicted = {
        name: each.draw(variables, shape, rng) for name, each in plain.items() if not each.whole
    }
    for whole in plan.model.wholes:
        counts = np.column_stack([plan.binding.dataset.series[name] for name in whole.members])
        drawn = observe_whole(
            [plain[name] for name in whole.members], variables, shape, rng, counts
        )
        predicted |= zip(whole.members, np.moveaxis(drawn, -1, 0), strict=True)
    return {name: predicted[name] for name in plain}


def _by_row(plan: FitPlan, terms: Floats, columns: dict[str, Floats]) -> pd.DataFrame:
    """`likelihood.csv`, from the terms and further columns, each (rows, terms)."""
    dataset, timeline = plan.binding.dataset, plan.model.timeline
    table = pd.concat(
        pd.DataFrame(
            {
                "series": name,
                "time": clock_column(dataset.times, timeline),
                "date": timeline.dates(dataset.times),
                "observed": dataset.series.get(name, np.nan),
                "log_likelihood": terms[:, index],
                **{title: column[:, index] for title, column in columns.items()},
            }
        )
        for index, name in enumerate(plan.binding.terms)
    )
    return with_labels(table.dropna(subset="log_likelihood"), "series", plan.model.strata)
