"""`epi compare-variants` from a fit: each variant's advantage and takeover, with their intervals."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from epi_cli.analysis.bands import statistics_of
from epi_cli.analysis.path_summary import PathSummary, summarise_paths
from epi_cli.analysis.variants.advantages import fitted_variants
from epi_cli.analysis.variants.shares import (
    ONLY_SHARES,
    ShareRows,
    compared_labels,
    generation_times,
)
from epi_cli.analysis.variants.takeover import Variant, plan_takeover, takeover_measure
from epi_cli.arrays import Floats
from epi_cli.errors import InputError
from epi_cli.forecasting.forecast import reporting_intervals_of
from epi_cli.forecasting.forecaster import Forecaster
from epi_cli.inference.fit_data import save_data
from epi_cli.inference.plan import FitPlan, plan_fit
from epi_cli.inference.share_table import shares_table
from epi_cli.lazy import pd
from epi_cli.likelihoods.parts.covariates import with_covariates
from epi_cli.model.changes import BASE_SCENARIO
from epi_cli.paths.paths import Paths, joined
from epi_cli.paths.scenarios import Scenario
from epi_cli.spec.config import Config
from epi_cli.spec.timeline import Timeline
from epi_cli.store.results import FittedVariantResults, write_results
from epi_cli.store.run import Run
from epi_cli.store.trajectories import write_trajectories
from epi_cli.workflows.fitting.earlier.fits import with_earlier_fits
from epi_cli.workflows.fitting.fit import run_fit
from epi_cli.workflows.shared.job import Job
from epi_cli.workflows.simulation.counterfactuals import fitted_scenarios, verdict_on
from epi_cli.workflows.simulation.scenarios import run_scenario, save_decisions


@dataclass
class _Compared:
    """What one scenario's paths say."""

    summary: PathSummary
    rows: list[tuple[dict[str, str], str, dict[str, Any]]] = field(default_factory=list)
    """The labels of a stratum, which all strata together have none of; a variant; and its estimates."""
    remarks: list[str] = field(default_factory=list)
    shares: pd.DataFrame | None = None


def run_fitted_comparison(job: Job) -> Run:
    """Compare the variants of the job's fit, which is made first if the job has only a config."""
    plan = None
    if job.fit is None:
        job = with_earlier_fits(job)
        plan = plan_fit(job.config, job.execution)
        _check(job.config, plan)
    with job.running("compare-variants") as writer:
        if plan:
            fit = run_fit(replace(job, out=writer.folder / "fit", plots=False), plan)
            job = replace(job, fit=fit, config=Job.load(fit.folder / "config.yaml").config)
        fitted = fitted_scenarios(job)
        plan = fitted.plan
        _check(job.config, plan)
        job.write_config(writer, data=save_data(writer, plan.data, plan.model))
        job.progress.stage("Simulating", sum(each.replicates for each in fitted.scenarios.values()))
        with writer.timing("simulation"):
            compared = {name: _compare(job, plan, each) for name, each in fitted.scenarios.items()}
        summaries, base = (
            {name: each.summary for name, each in compared.items()},
            compared[BASE_SCENARIO],
        )
        if plan.model.spec.variants or not plan.model.sees_only_shares:
            write_trajectories(writer, summaries)
        writer.write_table("variants.csv", _table(compared, plan.model.timeline))
        if base.shares is not None:
            writer.write_table("shares.csv", base.shares)
        scenario = fitted.scenarios[BASE_SCENARIO]
        generation = np.median(generation_times(scenario.model, _draws_of(scenario)))
        results = FittedVariantResults(
            verdict=verdict_on(fitted.findings),
            findings=fitted.findings,
            fit=str(job.fit and job.fit.folder),
            last_row=plan.model.timeline.clock(plan.window.last),
            remarks=base.remarks,
            generation_time=None if plan.model.spec.variants else float(generation),
            scenarios={
                name: {
                    "solver": plan.binding.solver.method,
                    "replicates": fitted.scenarios[name].replicates,
                    "variants": {
                        variant: found for labels, variant, found in each.rows if not labels
                    },
                }
                for name, each in compared.items()
            },
            decisions=save_decisions(job, writer, summaries),
        )
        write_results(writer, results, job.progress)
    return Run(writer.folder)


def _check(config: Config, plan: FitPlan) -> None:
    spec = config.spec
    with config.locating():
        if len(spec.variants) < 2 and (spec.variants or not plan.model.wholes):
            raise InputError(
                "there must be two or more variants to compare.",
                "List them here. Or score counts across a dimension of lineages, with multinomial under "
                "`observe`, as `epi init --data FILE --variants COLUMN` does.",
                key=("variants",),
            )
        if _has_hidden_path(plan) and (
            keys := [key for key in ("scenarios", "outcomes") if getattr(spec, key)]
        ):
            raise InputError(
                f"under the {plan.likelihood.name} likelihood, variants are compared along the "
                f"paths that "
                "the data give, which cannot take this.",
                "Remove it here, and use it with `epi predict` or `epi simulate`.",
                key=(keys[0],),
            )


def _has_hidden_path(plan: FitPlan) -> bool:
    """Whether the data say more about a path than its parameters do."""
    return plan.binding.path_times is not None or plan.binding.known_paths is not None


def _draws_of(scenario: Scenario) -> Floats:
    assert scenario.draws is not None
    return scenario.draws


def _compare(job: Job, plan: FitPlan, scenario: Scenario) -> _Compared:
    dataset, last = plan.binding.dataset, np.array([plan.window.last])
    scenario = scenario.with_model(with_covariates(scenario.model, plan.data.dataset.observations))
    theory, variants = None, list[Variant]()
    if scenario.model.spec.variants:
        scenario, theory, variants = plan_takeover(scenario, job.progress)
    model, times, rows = scenario.model, np.union1d(scenario.simulator.times, last), None
    if model.wholes:
        rows = ShareRows.of(
            model, dataset, reporting_intervals_of(plan)[model.wholes[0].members[0]]
        )
        times = np.unique([*times, *rows.starts, *rows.ends])
    through_data = None
    if _has_hidden_path(plan):
        through_data = Forecaster(plan, _draws_of(scenario), job.execution).whole_paths(
            model, times
        )
    draws = through_data.draws if through_data else _draws_of(scenario)
    shares, blocks = rows.new_shares(len(draws)) if rows else np.zeros(0), dict[int, Paths]()

    def look(paths: Paths) -> None:
        blocks[paths.first] = paths.at(last)
        if rows:
            rows.fill(shares, paths)

    if through_data:
        summary = _summary_of(through_data, scenario, variants, job, look)
    else:
        measure = takeover_measure(scenario, variants) if variants else None
        summary = run_scenario(scenario, job, measure, look=look, also_at=times)
    compared = _Compared(summary)
    if rows:
        statistics = [statistics_of(shares[:, :, at]) for at in range(len(rows.wholes))]
        compared.shares = shares_table(model, dataset, rows.wholes, rows.ends, statistics)
    if theory:
        at_last_row = joined([blocks[first] for first in sorted(blocks)], draws)
        by_variant, compared.remarks = fitted_variants(variants, theory, summary, at_last_row)
        compared.rows = [({}, name, found) for name, found in by_variant.items()]
    elif rows:
        compared.rows, compared.remarks = (
            list(compared_labels(model, dataset, rows, shares, draws)),
            [ONLY_SHARES],
        )
    return compared


def _summary_of(
    paths: Paths,
    scenario: Scenario,
    variants: list[Variant],
    job: Job,
    look: Callable[[Paths], None],
) -> PathSummary:
    """As `run_scenario`, for paths that are already drawn."""
    times = np.intersect1d(scenario.simulator.times, paths.times)
    scenario = replace(scenario, simulator=replace(scenario.simulator, times=times))
    return summarise_paths(
        partial(paths.map, jobs=job.jobs),
        scenario.model,
        len(paths),
        times,
        job.config.spec.output,
        job.progress,
        visit=look,
        measure=takeover_measure(scenario, variants) if variants else None,
    )


def _table(compared: dict[str, _Compared], timeline: Timeline) -> pd.DataFrame:
    """`variants.csv`: each estimate's median, and its `_q05` and `_q95`."""
    records = []
    for scenario, each in compared.items():
        for labels, variant, estimates in each.rows:
            record: dict[str, Any] = {"scenario": scenario, "variant": variant}
            for name, estimate in estimates.items():
                if not isinstance(estimate, dict):
                    record[name] = estimate
                    continue
                columns = {
                    "" if level == "median" else f"_{level}": value
                    for level, value in estimate.items()
                }
                record |= {name + suffix: value for suffix, value in columns.items()}
                if name == "takeover_day":
                    record |= {
                        f"takeover_date{suffix}": _date(day, timeline)
                        for suffix, day in columns.items()
                    }
            records.append(record | labels)
    return pd.DataFrame(records)


def _date(day: float, timeline: Timeline) -> str:
    """The date during which a time falls. A date stands for the end of its day."""
    return "" if np.isnan(day) else timeline.dates(np.ceil([timeline.days_at(day)]))[0]
