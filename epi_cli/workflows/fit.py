"""`epi fit`: estimate whatever has a prior."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from epi_cli.analysis.bands import statistics_of
from epi_cli.analysis.summary import summarise
from epi_cli.arrays import Floats
from epi_cli.errors import ComputationError
from epi_cli.likelihoods.posterior import Posterior
from epi_cli.model.shapes import WEEKDAYS
from epi_cli.model.structure import Model
from epi_cli.samplers.registry import CONJUGATE
from epi_cli.spec.evaluate import evaluate
from epi_cli.spec.timeline import DAY_NAMES
from epi_cli.store import netcdf
from epi_cli.store.run import Run
from epi_cli.store.tables import trajectory_table
from epi_cli.store.writer import RunWriter
from epi_cli.workflows.doubts import lost_total, poor_fits
from epi_cli.workflows.earlier_fit import with_start_values
from epi_cli.workflows.estimate import estimate_posterior
from epi_cli.workflows.estimate_record import Estimate
from epi_cli.workflows.fit_plan import FitPlan, plan_fit
from epi_cli.workflows.inputs import save_inputs
from epi_cli.workflows.job import Job
from epi_cli.workflows.paths import BASE_SCENARIO, write_trajectories
from epi_cli.workflows.phases import phase_table
from epi_cli.workflows.predictive import simulate_posterior
from epi_cli.workflows.saved_fit import saved_draws


def fit(
    config: str | Path,
    overrides: Sequence[str] = (),
    *,
    seed: int | None = None,
    jobs: int | None = None,
    out: str | Path | None = None,
    plots: bool = True,
) -> Run:
    """Fit the model in a config file to its data. The arguments are those of `epi fit`."""
    return run_fit(Job.load(config, overrides, seed, jobs, out, plots))


def run_fit(job: Job, plan: FitPlan | None = None) -> Run:
    job = with_start_values(job)
    plan = plan or plan_fit(job)
    with job.running("fit") as writer:
        chosen: dict[str, Any] = {"likelihood": plan.likelihood.name, "method": plan.method}
        if plan.window.last < plan.inputs.dataset.last:
            chosen["until"] = plan.window.last + plan.model.timeline.origin
        sections = {
            "data": save_inputs(writer, plan.inputs, plan.model),
            "fit": job.config.spec.fit.model_copy(update=chosen),
        }
        finish_fit(job, plan, writer, sections)
    return Run(writer.folder)


def finish_fit(job: Job, plan: FitPlan, writer: RunWriter, sections: dict[str, Any]) -> None:
    """Estimate, and write the results. `sections` replace the config's own in the saved copy."""

    def save_config(current: FitPlan) -> None:
        job.write_config(writer, solver=current.binding.solver, **sections)

    writer.save_manifest(is_step_free=plan.is_step_free)
    save_config(plan)
    posterior, estimate, plan = estimate_posterior(job, plan, writer, save_config)
    if (resumed := Run(writer.folder)).has("chains.nc"):
        _keep_stored_draws(estimate, saved_draws(resumed, plan.model))
    with writer.timing("results"):
        _write_results(job, writer, plan, posterior, estimate)


def _keep_stored_draws(estimate: Estimate, stored: Floats) -> None:
    """Put back the draws that a fit had before it was extended, by chain, draw and unknown.

    The checkpoint holds them on the unconstrained scale, and processors differ in the last bit of
    the `exp` that maps them back.
    """
    count = min(stored.shape[1], estimate.values.shape[1])
    recomputed = estimate.values[:, :count]
    if np.allclose(recomputed, stored[:, :count], rtol=1e-9):
        recomputed[:] = stored[:, :count]


def _write_results(
    job: Job, writer: RunWriter, plan: FitPlan, posterior: Posterior, estimate: Estimate
) -> None:
    model, dataset = plan.model, plan.binding.dataset
    shape = estimate.values.shape[:2]
    derived = _derived_constants(model, estimate.values)
    summary = pd.concat([estimate.summary, summarise(derived)]) if derived else estimate.summary
    writer.write_table("summary.csv", summary.reset_index())

    def by_row(series: dict[str, Floats], present: dict[str, Any]) -> xr.Dataset:
        return netcdf.series_group(series, dataset.times, model.timeline, present)

    pointwise = posterior.pointwise(estimate.draws.positions.reshape(-1, len(model.unknowns)))
    terms = {
        name: pointwise[..., i].reshape(*shape, -1) for i, name in enumerate(plan.binding.terms)
    }
    present = {name: own.is_present for name, own in dataset.aligned.items()}
    groups = {
        "posterior": netcdf.posterior_group(by_parameter(model, estimate.values) | derived),
        "sample_stats": netcdf.statistics_group(estimate.draws.statistics, model.unknown_names),
        "observed_data": by_row(dataset.series, present),
    }
    if terms:
        groups["log_likelihood"] = by_row(
            terms, {n: ~np.isnan(term[0, 0]) for n, term in terms.items()}
        )
    if replicated := _write_paths(job, writer, plan, posterior, estimate):
        by_chain = {name: values.reshape(*shape, -1) for name, values in replicated.items()}
        groups["posterior_predictive"] = by_row(by_chain, present)
    netcdf.write_chains(writer.folder / "chains.nc", groups)
    doubts = poor_fits(plan, estimate.pooled, replicated, job.seed)
    truth = writer.manifest["data"].get("truth")
    headline = _headline(job, plan, estimate, summary, truth)
    writer.write_json("results.json", headline | {"doubts": doubts})


def _write_paths(
    job: Job, writer: RunWriter, plan: FitPlan, posterior: Posterior, estimate: Estimate
) -> dict[str, Floats]:
    """Write the trajectories, and return the replicated data. A failure does not lose the fit."""
    try:
        summarised, replicated, extra, totals = simulate_posterior(
            job, plan, posterior, estimate.pooled
        )
    except ComputationError as error:
        job.progress.warn(
            f"There are no trajectories. For one draw, {error.problem} {error.remedy}"
        )
        return {}
    estimate.verdict.problems += lost_total(plan, summarised)
    if extra is not None and extra.shape[2]:
        _write_filtered(writer, plan, extra)
    if plan.model.phases:
        writer.write_table(
            "phases.csv", phase_table(totals, summarised, job.config.spec.fit.chains)
        )
    write_trajectories(writer, {BASE_SCENARIO: replace(summarised, outcomes=pd.DataFrame())})
    return replicated


def _write_filtered(writer: RunWriter, plan: FitPlan, extra: Floats) -> None:
    """The state at each time given only the rows up to then, and where the noise comes from."""
    model, times, width = plan.model, plan.binding.path_times, plan.system.path_width
    assert times is not None
    names = list(model.compartments)
    statistics = statistics_of(extra[..., : len(names)])
    writer.write_table(
        "filtered.csv", trajectory_table(BASE_SCENARIO, names, times, model.timeline, statistics)
    )
    if extra.shape[2] > width:
        shares = np.quantile(np.nanmean(extra[..., width:], axis=1), [0.05, 0.5, 0.95], axis=0)
        columns = dict(zip(("q05", "process_share", "q95"), shares, strict=True))
        writer.write_table(
            "noise.csv", pd.DataFrame({"series": list(plan.binding.distributions), **columns})
        )


def by_parameter(model: Model, values: Floats) -> dict[str, Floats]:
    owners = np.array([unknown.parameter for unknown in model.unknowns])
    grouped = {str(name): values[..., owners == name] for name in dict.fromkeys(owners)}
    return {name: own if name in model.knots else own[..., 0] for name, own in grouped.items()}


def _derived_constants(model: Model, values: Floats) -> dict[str, Floats]:
    variables = dict(zip(model.unknown_names, np.moveaxis(values, -1, 0), strict=True))
    return {
        name: np.broadcast_to(evaluate(tree, variables), values.shape[:2])
        for name, tree in model.derived.items()
        if model.is_constant(tree)
    }


def _knot_labels(job: Job, model: Model, name: str) -> list[str]:
    is_weekly = getattr(job.config.spec.parameters.get(name), "shape", None) == WEEKDAYS
    if is_weekly and isinstance(model.timeline.start, date):
        return list(DAY_NAMES)
    return list(map(model.timeline.moment, model.knots[name]))


def _headline(
    job: Job,
    plan: FitPlan,
    estimate: Estimate,
    summary: pd.DataFrame,
    truth: dict[str, float] | None,
) -> dict[str, Any]:
    verdict, statistics, model = estimate.verdict, estimate.draws.statistics, plan.model
    results: dict[str, Any] = {
        "converged": verdict.has_converged,
        "verdict": verdict.headline,
        "problems": verdict.problems,
        "cautions": verdict.cautions,
        "likelihood": plan.likelihood.name,
        "method": plan.method,
        "periods": plan.periods,
        "chains": estimate.values.shape[0],
        "draws": estimate.values.shape[1],
        "max_r_hat": estimate.summary["r_hat"].max(),
        "min_ess_bulk": estimate.summary["ess_bulk"].min(),
        "medians": summary["median"].to_dict(),
        "knots": {name: _knot_labels(job, model, name) for name in model.knots},
    }
    if plan.method == CONJUGATE and (exact := plan.binding.conjugate()):
        distributions = zip(model.unknown_names, *exact, strict=True)
        results["gamma_posteriors"] = {
            name: {"shape": shape, "rate": rate} for name, shape, rate in distributions
        }
    if "diverging" in statistics:
        results["divergences"] = int(statistics["diverging"].sum())
    if "accepted" in statistics:
        rates = statistics["accepted"].mean(axis=(0, 1))
        results["acceptance"] = dict(zip(model.unknown_names, rates, strict=True))
    if truth is not None:
        results["truth"] = {name: truth[name] for name in summary.index if name in truth}
    return results | estimate.facts | {"warnings": job.progress.warnings}
