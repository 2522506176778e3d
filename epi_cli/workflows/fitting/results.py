"""Writing a fit's results: the summary, the chains, the trajectories and `results.json`."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from epi_cli.analysis.bands import statistics_of
from epi_cli.analysis.checks import after_fit
from epi_cli.analysis.diagnostics.endemic import endemic_findings
from epi_cli.analysis.path_summary import PathSummary
from epi_cli.analysis.summary import summarise
from epi_cli.arrays import Floats
from epi_cli.errors import ComputationError
from epi_cli.execution import Execution
from epi_cli.findings import Finding
from epi_cli.inference.empirical_bayes import at_marginal_mode
from epi_cli.inference.epidemic_summary import epidemic_summary
from epi_cli.inference.estimate_record import Estimate
from epi_cli.inference.methods import CONJUGATE, EVALUATE, IF2
from epi_cli.inference.phases import phase_table
from epi_cli.inference.plan import FitPlan
from epi_cli.inference.predictive import (
    bands_table,
    one_step_ahead,
    simulate_posterior,
)
from epi_cli.inference.reproduction import reproduction_table
from epi_cli.lazy import pd
from epi_cli.model.changes import BASE_SCENARIO
from epi_cli.model.shapes import SHAPES, dated_labels
from epi_cli.model.structure import Model
from epi_cli.posterior.posterior import Posterior
from epi_cli.spec.dimensions import base_name, by_base_name, sizes_of
from epi_cli.spec.evaluate import Variables, evaluate
from epi_cli.spec.schema.parameters import ShapeSpec
from epi_cli.store import netcdf
from epi_cli.store.netcdf_file import Group
from epi_cli.store.results import FitResults, write_results
from epi_cli.store.tables import trajectory_table, with_labels
from epi_cli.store.trajectories import write_trajectories
from epi_cli.store.writer import RunWriter

FEWEST_HIDDEN_PATHS = 200


def write_fit(
    writer: RunWriter,
    plan: FitPlan,
    posterior: Posterior,
    estimate: Estimate,
    execution: Execution,
    earlier: tuple[Finding, ...],
) -> None:
    model, dataset = plan.model, plan.binding.dataset
    shape = estimate.values.shape[:2]
    derived = _derived_constants(model, estimate.values)
    summary = estimate.summary
    if derived:
        of_derived = estimate.qualified(summarise(derived))
        if estimate.resamples is not None:
            spread = summarise(_derived_constants(model, estimate.resamples[None]))
            of_derived[["sd", "q05", "q95"]] = spread[["sd", "q05", "q95"]]
        summary = pd.concat([summary, of_derived])
    writer.write_table("summary.csv", with_labels(summary.reset_index(), "parameter", model.strata))

    def by_row(series: dict[str, Floats], present: dict[str, Any]) -> Group:
        return netcdf.series_group(series, dataset.times, model.timeline, present, model.strata)

    for name, table in estimate.tables.items():
        writer.write_table(name, table)
    present = {name: series.is_present for name, series in dataset.aligned.items()}
    groups = {
        "posterior": _posterior_group(model, estimate.values, derived),
        "sample_stats": netcdf.statistics_group(estimate.draws.statistics, model.estimated_names),
        "observed_data": by_row(dataset.series, present),
    }
    if plan.binding.terms:
        groups["log_likelihood"] = _log_likelihood_group(plan, posterior, estimate)
    replicated, paths_summary = _write_paths(writer, plan, posterior, estimate, execution)
    if replicated:
        # Replicates of only some draws stand as one chain.
        is_whole = len(next(iter(replicated.values()))) == len(estimate.pooled)
        by_chain = {
            name: values.reshape(*shape, -1) if is_whole else values[None]
            for name, values in replicated.items()
        }
        groups["posterior_predictive"] = by_row(by_chain, present)
    netcdf.write_chains(writer.folder / "chains.nc", groups)
    if one_step := one_step_ahead(plan, estimate.pooled, execution.seed):
        writer.write_table("one_step.csv", bands_table(plan, one_step))
    hidden_paths = None if plan.binding.path_times is None else paths_summary
    execution.progress.report(*endemic_findings(plan.system, estimate.pooled))
    estimate.verdict.findings += after_fit(
        model, dataset, one_step or replicated, execution.seed, hidden_paths
    )
    epidemic = {}
    if paths_summary and not model.sees_only_shares:
        epidemic = epidemic_summary(plan, paths_summary, estimate.pooled)
    results = _results(plan, estimate, summary, epidemic, writer.manifest["data"].get("truth"))
    write_results(
        writer, replace(results, findings=[*earlier, *results.findings]), execution.progress
    )


def _log_likelihood_group(plan: FitPlan, posterior: Posterior, estimate: Estimate) -> Group:
    """Each term by chain, draw and row. A whole has one, which its first member holds."""
    model = plan.model
    wholes = {whole.members[0]: whole for whole in model.wholes}
    columns = {
        wholes[name].name if name in wholes else name: column
        for column, name in enumerate(plan.binding.terms)
        if name in wholes or name not in model.share_series
    }
    chosen = np.array(list(columns.values()))
    if estimate.terms is None:
        positions = np.concatenate(estimate.draws.positions)
        if any(finding.code == "empirical-bayes" for finding in estimate.verdict.findings):
            positions = at_marginal_mode(model, positions)
        pointwise = posterior.pointwise(positions, chosen)
    else:
        pointwise = estimate.terms[None][..., chosen]
    terms = {
        name: pointwise[..., i].reshape(*estimate.values.shape[:2], -1)
        for i, name in enumerate(columns)
    }
    series = dict(model.strata.series)
    for name, whole in ((base_name(whole.name), whole) for whole in model.wholes):
        series[name] = tuple(dim for dim in series[name] if dim != whole.across)
    return netcdf.series_group(
        terms,
        plan.binding.dataset.times,
        model.timeline,
        {name: ~np.isnan(term[0, 0]) for name, term in terms.items()},
        replace(model.strata, series=series),
        has_no_gaps=True,
    )


def _write_paths(
    writer: RunWriter, plan: FitPlan, posterior: Posterior, estimate: Estimate, execution: Execution
) -> tuple[dict[str, Floats], PathSummary | None]:
    """Write the trajectories; return the replicates and their summary. A failure loses only those."""
    draws, output = estimate.pooled, plan.config.spec.output
    is_hidden_at_a_point = plan.method in (EVALUATE, IF2) and plan.binding.path_times is not None
    if is_hidden_at_a_point:
        if "paths" not in output.model_fields_set or not output.paths:
            return {}, None
        draws = np.repeat(draws, max(output.paths, FEWEST_HIDDEN_PATHS), axis=0)
    try:
        paths_summary, replicated, shares, extra, totals = simulate_posterior(
            plan, posterior, draws, execution
        )
    except ComputationError as error:
        execution.progress.warn(
            "no-trajectories",
            f"There are no trajectories. For one draw, {error.problem} {error.remedy}",
        )
        return {}, None
    if extra is not None and extra.shape[2]:
        _write_filtered(writer, plan, extra)
    if shares is not None:
        writer.write_table("shares.csv", shares)
    if plan.model.phases:
        table = phase_table(totals, paths_summary, len(estimate.values))
        writer.write_table(
            "phases.csv", with_labels(estimate.qualified(table), "variable", plan.model.strata)
        )
    if paths_summary.growing and len(
        rt := reproduction_table(plan, paths_summary, draws, execution.progress)
    ):
        writer.write_table("rt.csv", rt)
    write_trajectories(writer, {BASE_SCENARIO: replace(paths_summary, outcomes=pd.DataFrame())})
    return {} if is_hidden_at_a_point else replicated, paths_summary


def _write_filtered(writer: RunWriter, plan: FitPlan, extra: Floats) -> None:
    """The state at each time given only the rows up to then, and where the noise comes from."""
    model, times, width = plan.model, plan.binding.path_times, plan.system.path_width
    assert times is not None
    names = list(model.compartments)
    statistics = statistics_of(extra[..., : len(names)])
    table = trajectory_table(BASE_SCENARIO, names, times, model.timeline, statistics)
    writer.write_table("filtered.csv", with_labels(table, "variable", model.strata))
    if extra.shape[2] > width:
        shares = np.quantile(np.nanmean(extra[..., width:], axis=1), [0.05, 0.5, 0.95], axis=0)
        columns = dict(zip(("q05", "process_share", "q95"), shares, strict=True))
        writer.write_table(
            "noise.csv", pd.DataFrame({"series": list(plan.binding.distributions), **columns})
        )


def _derived_constants(model: Model, values: Floats) -> dict[str, Floats]:
    variables = Variables(dict(zip(model.estimated_names, np.moveaxis(values, -1, 0), strict=True)))
    return {
        name: np.broadcast_to(evaluate(tree, variables), values.shape[:2])
        for name, tree in model.constants.items()
        if name in model.derived
    }


def _posterior_group(model: Model, values: Floats, derived: dict[str, Floats]) -> Group:
    arrays, dims = model.by_parameter(values), dict(model.strata.estimated)
    for name, members in by_base_name(derived).items():
        dims[name] = model.strata.by.get(name, ())
        stacked = np.stack([derived[member] for member in members], axis=-1)
        arrays[name] = stacked.reshape(*values.shape[:2], *sizes_of(dims[name]))
    return netcdf.posterior_group(arrays, dims)


def _knot_labels(model: Model, name: str) -> list[str]:
    written = model.spec.parameters.get(name)
    if isinstance(written, ShapeSpec):
        return SHAPES[written.shape].labels(model.knots[name], model.timeline)
    return dated_labels(model.knots[name], model.timeline)


def _results(
    plan: FitPlan,
    estimate: Estimate,
    summary: pd.DataFrame,
    epidemic: dict[str, dict[str, Any]],
    truth: dict[str, float] | None,
) -> FitResults:
    statistics, model, details = estimate.draws.statistics, plan.model, dict[str, Any]()
    if plan.method == CONJUGATE and (exact := plan.binding.conjugate()):
        distributions = zip(model.estimated_names, *exact, strict=True)
        details["gamma_posteriors"] = {
            name: {"shape": shape, "rate": rate} for name, shape, rate in distributions
        }
    if "diverging" in statistics:
        details["divergences"] = int(statistics["diverging"].sum())
    if "accepted" in statistics:
        rates = statistics["accepted"].mean(axis=(0, 1))
        details["acceptance"] = dict(zip(model.estimated_names, rates, strict=True))
    return FitResults(
        verdict=estimate.verdict.headline,
        findings=estimate.verdict.findings,
        likelihood=plan.likelihood.name,
        method=plan.method,
        periods=plan.periods,
        chains=estimate.values.shape[0],
        draws=estimate.values.shape[1],
        max_r_hat=estimate.summary["r_hat"].max(),
        min_ess_bulk=estimate.summary["ess_bulk"].min(),
        medians=summary["median"].to_dict(),
        knots={name: _knot_labels(model, name) for name in model.knots},
        course=epidemic,
        truth=None
        if truth is None
        else {name: truth[name] for name in summary.index if name in truth},
        details=details | estimate.facts,
    )
