"""`epi diagnose`: what is wrong with a fit, and what would help."""

from collections.abc import Sequence
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from epi_cli.analysis.findings import Finding, energy_ratios, learning_findings, sampler_findings
from epi_cli.analysis.residuals import coverage, quantile_residuals, residual_findings
from epi_cli.arrays import Floats
from epi_cli.errors import InputError
from epi_cli.model.priors import draw_from_priors
from epi_cli.progress import Progress
from epi_cli.solvers.streams import Purpose, generator
from epi_cli.store import netcdf
from epi_cli.store.run import Run
from epi_cli.store.writer import RunWriter
from epi_cli.workflows.calibration import run_calibration
from epi_cli.workflows.compare_fits import run_fit_comparison
from epi_cli.workflows.diagnosis_record import fit_behind, write_diagnosis
from epi_cli.workflows.earlier_fit import with_start_values
from epi_cli.workflows.fit import by_parameter
from epi_cli.workflows.fit_plan import FitPlan, plan_fit
from epi_cli.workflows.forecast import rhythms_of
from epi_cli.workflows.job import Job
from epi_cli.workflows.saved_fit import saved_draws

PRIOR_DRAWS = 20_000


def diagnose(
    sources: str | Path | Sequence[str | Path],
    overrides: Sequence[str] = (),
    *,
    seed: int | None = None,
    jobs: int | None = None,
    out: str | Path | None = None,
    plots: bool = True,
    calibrate: bool = False,
) -> Run:
    """Judge one config or run folder, or compare several. The arguments are those of `epi diagnose`."""
    first, *others = [sources] if isinstance(sources, str | Path) else sources
    job = Job.load(first, overrides, seed, jobs, out, plots, takes_runs=True)
    return run_diagnosis(job, list(map(Path, others)), overrides, calibrate)


def run_diagnosis(
    job: Job, others: Sequence[Path] = (), overrides: Sequence[str] = (), calibrate: bool = False
) -> Run:
    if calibrate and others:
        raise InputError("--calibrate takes one config.", "Run it once for each.")
    if calibrate:
        return run_calibration(job)
    if others:
        return run_fit_comparison(
            [
                job,
                *(
                    Job.load(path, overrides, None, job.jobs, None, False, job.progress, True)
                    for path in others
                ),
            ]
        )
    job = with_start_values(job)
    plan = None if job.fit else plan_fit(job)
    with job.running("diagnose") as writer:
        fit = fit_behind(job, writer.folder / "fit", plan)
        if fit is None:
            _judge_without_draws(job, writer)
        else:
            job.progress.stage("Checking the fit")
            _judge(job, writer, fit)
    return Run(writer.folder)


def _judge_without_draws(job: Job, writer: RunWriter) -> None:
    """For a run that fitted nothing: what it warned of, and its Monte Carlo error."""
    assert job.fit is not None
    results = job.fit.results
    job.write_config(writer)
    findings = [
        Finding("warning", text) for text in results.get("problems", []) + results["warnings"]
    ]
    errors = [
        {
            "scenario": name,
            "outcome": label,
            "mean": own[label]["mean"],
            "MC_error": own[label]["sd"] / own["replicates"] ** 0.5,
        }
        for name, own in results.get("scenarios", {}).items()
        for label in ("peak", "peak_day", "final_size")
        if label in own
    ]
    write_diagnosis(
        job,
        writer,
        findings,
        {"Monte Carlo error": errors},
        {"converged": results.get("converged", True)},
    )


def _judge(job: Job, writer: RunWriter, fit: Run) -> None:
    from arviz_stats.base import array_stats

    for name in "config.yaml", "data.csv", "summary.csv":
        writer.copy(fit.folder / name, name)
    plan = plan_fit(Job.load(fit.folder / "config.yaml", progress=Progress()))
    model, results, rng = plan.model, fit.results, generator(job.seed, Purpose.CHECKS)
    draws = {name: fit.draws[name] for name in model.unknown_names}
    statistics = {
        str(name): own.values for name, own in fit.chains["sample_stats"].data_vars.items()
    }
    is_point = results["draws"] == 1
    findings = [Finding("convergence", text) for text in results["problems"]]
    findings += [Finding("caution", text) for text in results["cautions"]]
    prior = draw_from_priors(model.unknowns, PRIOR_DRAWS, generator(job.seed, Purpose.PRIOR))
    groups = {name: group.to_dataset() for name, group in fit.chains.children.items()}
    netcdf.write_chains(
        writer.folder / "chains.nc",
        groups | {"prior": netcdf.posterior_group(by_parameter(model, prior[None]))},
    )
    table, tables = fit.summary, {}
    if not is_point:
        findings += sampler_findings(draws, statistics) + learning_findings(
            draws, dict(zip(draws, prior.T, strict=True))
        )
        errors = [
            array_stats.mcse(fit.draws[name], method="mean") if row["sd"] > 0 else 0.0
            for name, row in zip(table.index, table.to_dict("records"), strict=True)
        ]
        table, tables = table.assign(mcse_mean=errors), {"By chain": _by_chain(statistics)}
        residuals = _residuals(plan, fit, rng)
        tables["Coverage of the data"] = []
        for label, own in residuals.groupby("series", sort=False):
            name = str(label)
            values = own["residual"].to_numpy()
            is_daily = own["weekday"].notna().all() and rhythms_of(plan)[name].spacing < 7
            weekdays = own["weekday"].to_numpy(np.int64) if is_daily else None
            findings += residual_findings(
                name, values, weekdays, plan.binding.path_times is not None
            )
            tables["Coverage of the data"].append(
                {"series": name, **{f"{p}%_covers": f"{coverage(values, p):.0%}" for p in (50, 90)}}
            )
        if len(residuals):
            writer.write_table("residuals.csv", residuals)
    writer.write_table("diagnostics.csv", table.reset_index())
    kept = {
        key: results[key] for key in ("converged", "knots", "acceptance", "truth") if key in results
    }
    write_diagnosis(job, writer, findings, tables, kept | {"fit": str(fit.folder)})


def _by_chain(statistics: dict[str, Floats]) -> list[dict[str, Any]]:
    columns = {"mean_log_density": statistics["lp"].mean(axis=1)}
    for name, total in (
        ("acceptance_rate", np.mean),
        ("diverging", np.sum),
        ("n_steps", np.mean),
        ("step_size", np.mean),
    ):
        columns |= {name: total(statistics[name], axis=1)} if name in statistics else {}
    columns |= {"BFMI": energy_ratios(statistics["energy"])} if "energy" in statistics else {}
    return [
        {"chain": str(c + 1), **{name: own[c] for name, own in columns.items()}}
        for c in range(len(statistics["lp"]))
    ]


def _residuals(plan: FitPlan, fit: Run, rng: np.random.Generator) -> pd.DataFrame:
    dataset, timeline = plan.binding.dataset, plan.model.timeline
    replicated = {}
    if plan.binding.one_step:
        replicated = plan.binding.one_step(
            saved_draws(fit, plan.model).reshape(-1, len(plan.model.unknowns)), rng
        )
    elif "posterior_predictive" in fit.chains:
        for own in fit.chains["posterior_predictive"].data_vars.values():
            is_seen = dataset.aligned[name := own.attrs["long_name"]].is_present
            replicated[name] = np.full((own.shape[0] * own.shape[1], len(is_seen)), np.nan)
            replicated[name][:, is_seen] = own.values.reshape(-1, own.shape[2])
    start = timeline.start
    weekdays = (dataset.times + start.weekday()) // 1 % 7 if isinstance(start, date) else np.nan
    tables = [
        pd.DataFrame(
            {
                "series": name,
                "time": dataset.times + timeline.origin,
                "weekday": weekdays,
                "residual": quantile_residuals(values, replicated[name], rng),
            }
        )
        for name, values in dataset.aligned.items()
        if name in replicated
    ]
    return pd.concat(tables).dropna(subset="residual") if tables else pd.DataFrame({"series": []})
