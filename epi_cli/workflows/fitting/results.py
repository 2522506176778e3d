"""Writing a fit's results: the summary, the chains, the trajectories and `results.json`."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from epi_cli.analysis.bands import statistics_of
from epi_cli.analysis.summary import summarise
from epi_cli.arrays import Floats
from epi_cli.errors import ComputationError
from epi_cli.execution import Execution
from epi_cli.inference.epidemic_summary import course_of
from epi_cli.inference.estimate_record import Estimate
from epi_cli.inference.late_reports import silences
from epi_cli.inference.methods import CONJUGATE, EVALUATE, IF2
from epi_cli.inference.phases import phase_table
from epi_cli.inference.plan import FitPlan
from epi_cli.inference.posterior_checks import (
    bands_table,
    odd_rows,
    one_step_ahead,
    poor_fits,
    population_drift,
    unseen_seasons,
)
from epi_cli.inference.predictive import simulate_posterior
from epi_cli.inference.reproduction import reproduction_table
from epi_cli.lazy import pd
from epi_cli.model.shapes import SHAPES, dated_labels
from epi_cli.model.structure import Model
from epi_cli.posterior.posterior import Posterior
from epi_cli.spec.dimensions import by_base_name, sizes_of
from epi_cli.spec.evaluate import Variables, evaluate
from epi_cli.spec.schema.parameters import ShapeSpec
from epi_cli.store import netcdf
from epi_cli.store.netcdf_file import Group
from epi_cli.store.tables import trajectory_table, with_labels
from epi_cli.store.writer import RunWriter
from epi_cli.workflows.shared.paths import BASE_SCENARIO, write_trajectories

FEWEST_HIDDEN_PATHS = 200


def write_results(
    writer: RunWriter,
    plan: FitPlan,
    posterior: Posterior,
    estimate: Estimate,
    execution: Execution,
    earlier_doubts: tuple[str, ...],
) -> None:
    model, dataset = plan.model, plan.binding.dataset
    shape = estimate.values.shape[:2]
    derived = _derived_constants(model, estimate.values)
    summary = estimate.summary
    if derived:
        summary = pd.concat([summary, estimate.qualified(summarise(derived))])
    writer.write_table("summary.csv", with_labels(summary.reset_index(), "parameter", model.strata))

    def by_row(series: dict[str, Floats], present: dict[str, Any]) -> Group:
        return netcdf.series_group(series, dataset.times, model.timeline, present, model.strata)

    for name, table in estimate.tables.items():
        writer.write_table(name, table)
    if estimate.terms is None:
        pointwise = posterior.pointwise(np.concatenate(estimate.draws.positions))
    else:
        pointwise = estimate.terms[None]
    terms = {
        name: pointwise[..., i].reshape(*shape, -1) for i, name in enumerate(plan.binding.terms)
    }
    present = {name: own.is_present for name, own in dataset.aligned.items()}
    groups = {
        "posterior": _posterior_group(model, estimate.values, derived),
        "sample_stats": netcdf.statistics_group(estimate.draws.statistics, model.unknown_names),
        "observed_data": by_row(dataset.series, present),
    }
    if terms:
        groups["log_likelihood"] = by_row(
            terms, {n: ~np.isnan(term[0, 0]) for n, term in terms.items()}
        )
    replicated, course = _write_paths(writer, plan, posterior, estimate, execution)
    if replicated:
        by_chain = {name: values.reshape(*shape, -1) for name, values in replicated.items()}
        groups["posterior_predictive"] = by_row(by_chain, present)
    netcdf.write_chains(writer.folder / "chains.nc", groups)
    doubts = [*earlier_doubts, *silences(model, dataset), *unseen_seasons(plan), *estimate.doubts]
    if one_step := one_step_ahead(plan, estimate.pooled, execution.seed):
        writer.write_table("one_step.csv", bands_table(plan, one_step))
    doubts += poor_fits(plan, estimate.pooled, one_step or replicated, execution.seed)
    doubts += odd_rows(plan, one_step or replicated)
    truth = writer.manifest["data"].get("truth")
    headline = _headline(plan, estimate, summary, truth) | {"course": course}
    writer.write_json(
        "results.json", headline | {"warnings": execution.progress.warnings, "doubts": doubts}
    )


def _write_paths(
    writer: RunWriter, plan: FitPlan, posterior: Posterior, estimate: Estimate, execution: Execution
) -> tuple[dict[str, Floats], dict[str, Any]]:
    """Write the trajectories. Return the replicated data, and the course. A failure loses only those."""
    draws, output = estimate.pooled, plan.config.spec.output
    is_hidden_at_a_point = plan.method in (EVALUATE, IF2) and plan.binding.path_times is not None
    if is_hidden_at_a_point:
        if "paths" not in output.model_fields_set or not output.paths:
            return {}, {}
        draws = np.repeat(draws, max(output.paths, FEWEST_HIDDEN_PATHS), axis=0)
    try:
        paths_summary, replicated, extra, totals = simulate_posterior(
            plan, posterior, draws, execution
        )
    except ComputationError as error:
        execution.progress.warn(
            f"There are no trajectories. For one draw, {error.problem} {error.remedy}"
        )
        return {}, {}
    estimate.verdict.problems += population_drift(plan, paths_summary)
    if extra is not None and extra.shape[2]:
        _write_filtered(writer, plan, extra)
    if plan.model.phases:
        table = phase_table(totals, paths_summary, len(estimate.values))
        writer.write_table(
            "phases.csv", with_labels(estimate.qualified(table), "variable", plan.model.strata)
        )
    if paths_summary.growing:
        writer.write_table("rt.csv", reproduction_table(plan, paths_summary, draws))
    write_trajectories(writer, {BASE_SCENARIO: replace(paths_summary, outcomes=pd.DataFrame())})
    return {} if is_hidden_at_a_point else replicated, course_of(plan, paths_summary, draws)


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
    variables = Variables(dict(zip(model.unknown_names, np.moveaxis(values, -1, 0), strict=True)))
    return {
        name: np.broadcast_to(evaluate(tree, variables), values.shape[:2])
        for name, tree in model.constants.items()
        if name in model.derived
    }


def _posterior_group(model: Model, values: Floats, derived: dict[str, Floats]) -> Group:
    arrays, dims = model.by_parameter(values), dict(model.strata.estimated)
    for name, members in by_base_name(derived).items():
        dims[name] = model.strata.by.get(name, ())
        stacked = np.stack([derived[own] for own in members], axis=-1)
        arrays[name] = stacked.reshape(*values.shape[:2], *sizes_of(dims[name]))
    return netcdf.posterior_group(arrays, dims)


def _knot_labels(plan: FitPlan, name: str) -> list[str]:
    written, model = plan.config.spec.parameters.get(name), plan.model
    if isinstance(written, ShapeSpec):
        return SHAPES[written.shape].labels(model.knots[name], model.timeline)
    return dated_labels(model.knots[name], model.timeline)


def _headline(
    plan: FitPlan,
    estimate: Estimate,
    summary: pd.DataFrame,
    truth: dict[str, float] | None,
) -> dict[str, Any]:
    """The content of `results.json`."""
    verdict, statistics, model = estimate.verdict, estimate.draws.statistics, plan.model
    results: dict[str, Any] = {
        "converged": verdict.has_converged,
        "verdict": verdict.headline,
        "problems": verdict.problems,
        "cautions": verdict.cautions,
        "adjustments": verdict.adjustments,
        "likelihood": plan.likelihood.name,
        "method": plan.method,
        "periods": plan.periods,
        "chains": estimate.values.shape[0],
        "draws": estimate.values.shape[1],
        "max_r_hat": estimate.summary["r_hat"].max(),
        "min_ess_bulk": estimate.summary["ess_bulk"].min(),
        "medians": summary["median"].to_dict(),
        "knots": {name: _knot_labels(plan, name) for name in model.knots},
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
    return results | estimate.facts
