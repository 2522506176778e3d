"""`epi diagnose`: what is wrong with a fit, and what would help."""

from collections.abc import Sequence
from datetime import date
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from epi_cli.analysis.diagnostics.chains import bfmi, identifiability_findings, sampler_findings
from epi_cli.analysis.diagnostics.fits import odd_rows
from epi_cli.analysis.diagnostics.residuals import (
    coverage,
    late_report_findings,
    quantile_residuals,
    residual_findings,
)
from epi_cli.arrays import Floats
from epi_cli.errors import InputError
from epi_cli.execution import Execution
from epi_cli.findings import Finding, Severity, with_severity
from epi_cli.forecasting.forecast import reporting_intervals_of
from epi_cli.inference.methods import EVALUATE
from epi_cli.inference.plan import FitPlan, plan_fit
from epi_cli.model.priors.estimated import draw_from_priors
from epi_cli.progress import Progress
from epi_cli.rng.streams import Purpose, generator
from epi_cli.spec.config import Overrides
from epi_cli.spec.dimensions import base_name
from epi_cli.spec.document import Entry
from epi_cli.store import netcdf
from epi_cli.store.netcdf_file import Group
from epi_cli.store.results import DiagnosisResults, Rows, write_results
from epi_cli.store.run import Run
from epi_cli.store.saved_data import REPORTS
from epi_cli.store.tables import with_labels
from epi_cli.store.writer import RunWriter
from epi_cli.workflows.diagnosis.calibration import run_calibration
from epi_cli.workflows.diagnosis.common import fit_behind, plan_of
from epi_cli.workflows.diagnosis.compare_fits import run_fit_comparison
from epi_cli.workflows.diagnosis.prior_check import run_prior_check
from epi_cli.workflows.fitting.earlier.fits import with_earlier_fits
from epi_cli.workflows.shared.job import Job
from epi_cli.workflows.shared.saved_fit import saved_draws
from epi_cli.workflows.shared.saved_inputs import saved_input_files

PRIOR_DRAWS = 20_000


def run_diagnosis(
    job: Job,
    others: Sequence[Path | Entry] = (),
    overrides: Overrides = (),
    calibrate: bool = False,
    priors: bool = False,
) -> Run:
    if priors and (others or calibrate):
        raise InputError("--priors takes one config, and no --calibrate.", "Run each by itself.")
    if priors:
        return run_prior_check(job)
    if calibrate and others:
        raise InputError("--calibrate takes one config.", "Run it once for each.")
    if calibrate:
        return run_calibration(job)
    if others:
        load = partial(Job.load, jobs=job.jobs, plots=False, progress=job.progress, takes_runs=True)
        return run_fit_comparison([job, *(load(source, overrides) for source in others)])
    job = with_earlier_fits(job)
    plan = None if job.fit else plan_fit(job.config, job.execution)
    with job.running("diagnose") as writer:
        fit = fit_behind(job, writer.folder / "fit", plan)
        if fit is None:
            assert job.fit is not None
            job.write_config(writer)
            _judge_without_draws(writer, job.fit, job.progress)
        else:
            job.progress.stage("Checking the fit")
            _judge(writer, fit, job.execution)
    return Run(writer.folder)


def _judge_without_draws(writer: RunWriter, run: Run, progress: Progress) -> None:
    """For a run that fitted nothing: what it warned of, and its Monte Carlo error."""
    results = run.results
    findings = with_severity(run.findings, Severity.FAILURE, Severity.WARNING)
    errors = [
        {
            "scenario": name,
            "outcome": label,
            "mean": outcomes[label]["mean"],
            "MC_error": outcomes[label]["sd"] / outcomes["replicates"] ** 0.5,
        }
        for name, outcomes in results.get("scenarios", {}).items()
        for label in ("peak", "peak_day", "final_size")
        if label in outcomes
    ]
    converged = results.get("converged", True)
    write_results(
        writer,
        DiagnosisResults(
            converged=converged, findings=findings, tables={"Monte Carlo error": errors}
        ),
        progress,
    )


def _judge(writer: RunWriter, fit: Run, execution: Execution) -> None:
    """For a fit: its own verdict, then the sampler, identifiability and posterior predictive checks."""
    inputs = saved_input_files(fit)
    for name in "config.yaml", "data.csv", "summary.csv", *inputs, *filter(fit.has, [REPORTS]):
        writer.copy(fit.folder / name, name)
    plan, results = plan_of(fit), fit.results
    findings = with_severity(fit.findings, Severity.FAILURE, Severity.MINOR)
    if results["draws"] == 1:  # Otherwise the residuals say more.
        findings += with_severity(fit.findings, Severity.MAJOR)
    groups = {name: Group.of(group) for name, group in fit.chains.children.items()}
    if plan.method != EVALUATE:
        rng = generator(execution.seed, Purpose.PRIOR)
        prior = draw_from_priors(plan.model.estimated, PRIOR_DRAWS, rng)
        groups["prior"] = netcdf.posterior_group(
            plan.model.by_parameter(prior[None]), plan.model.strata.estimated
        )
    netcdf.write_chains(writer.folder / "chains.nc", groups)
    summary, tables = fit.summary, dict[str, Rows]()
    if results["draws"] > 1:
        draws = {name: fit.draws[name] for name in plan.model.estimated_names}
        statistics = {
            str(name): array.values for name, array in fit.chains["sample_stats"].data_vars.items()
        }
        findings += sampler_findings(draws, statistics)
        priors = dict(zip(draws, prior.T, strict=True))
        findings += identifiability_findings(
            _identifiable(plan, draws), _identifiable(plan, priors)
        )
        summary = summary.assign(mcse_mean=_monte_carlo_errors(fit))
        rng = generator(execution.seed, Purpose.CHECKS)
        replicated = _replicated(plan, fit, rng)
        findings += [
            Finding("outliers", text)
            for text in odd_rows(plan.model, plan.binding.dataset, replicated)
        ]
        residuals = _residuals(plan, replicated, rng)
        for name in plan.counted:
            if name in replicated and plan.shares_of(name) is None:
                observed = plan.binding.dataset.aligned[name]
                findings += late_report_findings(name, observed, replicated[name])
        found, coverages = _check_residuals(plan, residuals)
        findings += found
        tables = {"By chain": _by_chain(statistics), "Coverage of the data": coverages}
        if len(residuals):
            writer.write_table("residuals.csv", with_labels(residuals, "series", plan.model.strata))
    in_order = [*summary.columns.drop(fit.dimensions), *fit.dimensions]
    writer.write_table("diagnostics.csv", summary[in_order].reset_index())
    kept = {key: results[key] for key in ("knots", "acceptance", "truth") if key in results}
    diagnosis = DiagnosisResults(
        converged=results["converged"],
        findings=findings,
        tables=tables,
        details=kept | {"fit": str(fit.folder)},
    )
    write_results(writer, diagnosis, execution.progress)


def _identifiable(plan: FitPlan, draws: dict[str, Floats]) -> dict[str, Floats]:
    """The draws less those by the labels of shares, of which only differences can ever be known."""
    model = plan.model
    across = {whole.across for whole in model.wholes if model.sees_only_shares}
    return {
        name: values
        for name, values in draws.items()
        if across.isdisjoint(model.strata.estimated.get(base_name(name), ()))
    }


def _monte_carlo_errors(fit: Run) -> list[float]:
    """The Monte Carlo standard error of each mean in the fit's summary."""
    from arviz_stats.base import array_stats

    if "pareto_k" in fit.results:  # Resampled draws repeat, which their order does not show.
        return list(fit.summary["sd"] / np.sqrt(fit.summary["ess_bulk"]))
    return [
        float(array_stats.mcse(fit.draws[str(name)], method="mean")) if sd > 0 else 0.0
        for name, sd in fit.summary["sd"].items()
    ]


def _check_residuals(
    plan: FitPlan, residuals: pd.DataFrame
) -> tuple[list[Finding], list[dict[str, str]]]:
    """What each series' residuals show, and a row for each with its intervals' coverage."""
    findings, coverages = [], []
    is_smoothed = plan.binding.path_times is not None
    for label, rows in residuals.groupby("series", sort=False):
        name, values = str(label), rows["residual"].to_numpy()
        is_daily = rows["weekday"].notna().all() and reporting_intervals_of(plan)[name].spacing < 7
        weekdays = rows["weekday"].to_numpy(np.int64) if is_daily else None
        findings += residual_findings(name, values, weekdays, is_smoothed)
        shares = {f"{percent}%_covers": f"{coverage(values, percent):.0%}" for percent in (50, 90)}
        coverages.append({"series": name, **shares})
    return findings, coverages


def _by_chain(statistics: dict[str, Floats]) -> list[dict[str, Any]]:
    columns = {"mean_log_density": statistics["lp"].mean(axis=1)}
    for name in "acceptance_rate", "diverging", "n_steps", "step_size":
        if name in statistics:
            values = statistics[name]
            columns[name] = values.sum(axis=1) if name == "diverging" else values.mean(axis=1)
    if "energy" in statistics:
        columns["BFMI"] = bfmi(statistics["energy"])
    return [
        {"chain": str(chain + 1), **{name: values[chain] for name, values in columns.items()}}
        for chain in range(len(statistics["lp"]))
    ]


def _replicated(plan: FitPlan, fit: Run, rng: np.random.Generator) -> dict[str, Floats]:
    """Each series as the fit would have it, by draw and row."""
    dataset, timeline = plan.binding.dataset, plan.model.timeline
    replicated = {}
    if plan.binding.one_step:
        replicated = plan.binding.one_step(
            saved_draws(fit, plan.model).reshape(-1, len(plan.model.estimated)), rng
        )
    elif "posterior_predictive" in fit.chains:
        for name, array in fit.series_in("posterior_predictive").items():
            rows = np.searchsorted(timeline.clock(dataset.times), array[array.dims[2]].values)
            replicated[name] = np.full(
                (array.shape[0] * array.shape[1], len(dataset.times)), np.nan
            )
            replicated[name][:, rows] = array.values.reshape(len(replicated[name]), len(rows))
    return replicated


def _residuals(
    plan: FitPlan, replicated: dict[str, Floats], rng: np.random.Generator
) -> pd.DataFrame:
    """The quantile residual of each observed value, with its series, time and weekday."""
    dataset, timeline = plan.binding.dataset, plan.model.timeline
    start = timeline.start
    weekdays = (dataset.times + start.weekday()) // 1 % 7 if isinstance(start, date) else np.nan
    tables = [
        pd.DataFrame(
            {
                "series": name,
                "time": timeline.clock(dataset.times),
                "weekday": weekdays,
                "residual": quantile_residuals(values, replicated[name], rng),
            }
        )
        for name, values in dataset.aligned.items()
        if name in replicated
    ]
    return pd.concat(tables).dropna(subset="residual") if tables else pd.DataFrame({"series": []})
