"""`epi diagnose --priors`: a prior predictive check, which needs no fit."""

import numpy as np

from epi_cli.arrays import Floats
from epi_cli.data.dataset import Observations
from epi_cli.errors import ComputationError, InputError
from epi_cli.execution import Execution
from epi_cli.findings import Finding
from epi_cli.inference.fit_data import save_data
from epi_cli.inference.plan import FitPlan, plan_fit
from epi_cli.inference.predictive import bands_table
from epi_cli.model.priors.estimated import draw_from_priors
from epi_cli.paths.observe import observe, times_for
from epi_cli.paths.paths import joined
from epi_cli.rng.streams import Purpose, generator
from epi_cli.store.results import DiagnosisResults, write_results
from epi_cli.store.run import Run
from epi_cli.workflows.fitting.earlier.fits import with_earlier_fits
from epi_cli.workflows.shared.job import Job

DRAWS = 500
FEWEST_DRAWS = 50
RARE = 0.01
"""The priors conflict with the data if fewer than this share of their data sets reach that far."""
MOST_FAILURES = 0.1
MAX_FINDINGS = 10


def run_prior_check(job: Job) -> Run:
    job = with_earlier_fits(job)
    plan = plan_fit(job.config, job.execution)
    if plan.likelihood.events or plan.likelihood.custom_model:
        raise InputError(
            f"the data of the {plan.likelihood.name} likelihood cannot be drawn from the priors.",
            "Try some values with `epi simulate`.",
        )
    with job.running("diagnose") as writer:
        job.write_config(writer, data=save_data(writer, plan.data, plan.model))
        replicated, failures = _simulate(plan, job.execution)
        writer.write_table("prior_predictive.csv", bands_table(plan, replicated))
        rows, findings = [], []
        for name, values in replicated.items():
            row, finding = _compare(name, plan.binding.dataset.aligned[name], values)
            rows += [row] if row else []
            findings += [finding] if finding else []
        findings = findings[:MAX_FINDINGS]
        if len(failures) > MOST_FAILURES * DRAWS:
            text = (
                f"{len(failures)} of {DRAWS} draws from the priors could not be simulated, and are left "
                f"out. For the first, {failures[0]} Tighten the priors, so that they rule that out."
            )
            findings.append(Finding("prior-failures", text))
        results = DiagnosisResults(
            converged=not findings,
            verdict=None
            if findings
            else "The priors allow data of this size. Look at their figure too.",
            findings=findings,
            tables={"The mean of each series, and its range under the priors": rows},
            details={"failed_draws": len(failures)},
        )
        write_results(writer, results, job.progress)
    return Run(writer.folder)


def _simulate(plan: FitPlan, execution: Execution) -> tuple[dict[str, Floats], list[str]]:
    """Each series (draws, rows) from the priors; and why any draws could not be simulated."""
    binding, simulator = plan.binding, plan.simulator(times_for(plan.row_periods), execution.seed)
    draws = draw_from_priors(plan.model.estimated, DRAWS, generator(execution.seed, Purpose.PRIOR))
    states = None if binding.first_state is None else binding.first_state[None]
    execution.progress.stage("Simulating from the priors", DRAWS)
    paths, failures = {}, []
    for index, draw in enumerate(draws[:, None]):
        try:
            paths[index] = simulator.block(range(index, index + 1), draw, states)
        except (ComputationError, InputError) as error:
            failures.append(error.problem)
        execution.progress.advance(1)
    if len(paths) < FEWEST_DRAWS:
        raise ComputationError(
            f"only {len(paths)} of {DRAWS} draws from the priors could be simulated. For the first, "
            f"{failures[0]}",
            "Tighten the priors, so that they rule out absurd values.",
            key=("priors",),
        )
    rng = generator(execution.seed, Purpose.NOISE)
    kept = joined(list(paths.values()), draws[list(paths)])
    return observe(
        kept, binding.distributions, plan.row_periods, rng, binding.dataset.series
    ), failures


def _compare(
    name: str, observed: Observations, replicated: Floats
) -> tuple[dict[str, object], Finding | None]:
    """A row of the table, and a finding if the series is larger or smaller than the priors allow."""
    is_exact = ~np.isnan(observed.values)
    means = replicated[:, is_exact].sum(axis=1) / max(is_exact.sum(), 1)
    means = means[np.isfinite(means)]
    if not is_exact.any() or not len(means):
        return {}, None
    mean, (low, high) = observed.values[is_exact].mean(), np.quantile(means, [0.05, 0.95])
    row = {"series": name, "data": mean, "5%": low, "95%": high}
    for share, word in (np.mean(means >= mean), "large"), (np.mean(means <= mean), "small"):
        if share < RARE:
            text = (
                f"Only {share:.1%} of the data sets from the priors have values of {name} as {word} as "
                "the real ones. Widen or move the priors, and check `population` and the units."
            )
            return row, Finding("prior-conflict", text, (name,))
    return row, None
