"""`epi predict`: forecast from a fit, or from several cut-offs."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from datetime import date
from typing import Any

import numpy as np

from epi_cli.analysis.bands import LEVELS
from epi_cli.analysis.decisions.contrasts import Comparison, check_comparison, compare
from epi_cli.analysis.verdict import are_chains_apart
from epi_cli.data.dataset import Observations
from epi_cli.errors import InputError
from epi_cli.execution import Execution
from epi_cli.findings import Finding, Severity, found, with_severity
from epi_cli.forecasting.forecast import (
    Forecast,
    check_forecast,
    chosen_series,
    day_of_forecast,
    forecast_end,
    note_hidden_inputs,
    reporting_intervals_of,
)
from epi_cli.forecasting.forecaster import Forecaster
from epi_cli.forecasting.scenario_checks import (
    refuse_earlier_days,
    refuse_other_estimates,
    refuse_other_structure,
    refuse_repriced_past,
    refuse_spent_change,
)
from epi_cli.forecasting.scenarios import drawn_scenarios, scenario_model
from epi_cli.forecasting.scores import score_forecast, scores_by_kind, settled_values
from epi_cli.forecasting.sizes import refuse_too_large
from epi_cli.forecasting.tables import fitted_table, known_table, nowcast_table, quantile_table
from epi_cli.forecasting.windows import (
    horizon_totals,
    shown_series,
    strata_with_windows,
    windowed_series,
    with_windows,
)
from epi_cli.hubs.layout import latest_of
from epi_cli.hubs.planning import HubPlan, plan_hub
from epi_cli.hubs.submission import format_of, write_hub
from epi_cli.hubs.tables import HubTable, hub_table
from epi_cli.inference.fit_data import FitData, save_data, with_warnings_of
from epi_cli.inference.plan import FitPlan, plan_fit_to, read_data, with_config, with_step
from epi_cli.inference.point_uncertainty import with_uncertainty
from epi_cli.lazy import pd
from epi_cli.model.changes import BASE_SCENARIO
from epi_cli.model.decisions.outcomes import with_some_outcomes
from epi_cli.progress import Progress
from epi_cli.spec.config import Config, at_key
from epi_cli.spec.dimensions import base_name
from epi_cli.spec.timeline import Timeline
from epi_cli.store.decisions import write_decisions, write_outcomes
from epi_cli.store.netcdf import write_paths
from epi_cli.store.results import ForecastResults, write_results
from epi_cli.store.run import Run
from epi_cli.store.tables import with_labels
from epi_cli.store.writer import RunWriter
from epi_cli.workflows.fitting.earlier.learnt_priors import with_learnt_priors
from epi_cli.workflows.fitting.earlier.start_values import with_start_values
from epi_cli.workflows.fitting.fit import run_fit
from epi_cli.workflows.forecasting.deadlines import check_fit_for_round, refuse_late_release
from epi_cli.workflows.shared.job import Job
from epi_cli.workflows.shared.saved_fit import require_fit, saved_draws


@dataclass
class _Prediction:
    """What the forecasts from every origin add up to. The keys are scenarios, with any cut-off."""

    settled: dict[str, Observations]
    """The data that forecasts are scored against, if there are any that the fits did not see."""
    forecasts: dict[str, Forecast] = field(default_factory=dict)
    results: dict[str, dict[str, Any]] = field(default_factory=dict)
    scores: list[pd.DataFrame] = field(default_factory=list)
    nowcasts: list[pd.DataFrame] = field(default_factory=list)
    fitted: list[pd.DataFrame] = field(default_factory=list)
    quantiles: list[pd.DataFrame] = field(default_factory=list)
    known: list[pd.DataFrame] = field(default_factory=list)
    comparisons: list[Comparison] = field(default_factory=list)
    hub_tables: list[HubTable] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list)


def _plans(config: Config, data: FitData, progress: Progress) -> list[FitPlan]:
    """A fit for each day from which a forecast is made."""
    spec = config.spec
    if not spec.predict.cutoffs:
        return [plan_fit_to(config, data, progress)]
    with config.locating(), at_key("predict", "cutoffs"):
        days = sorted(set(map(Timeline.of(spec.time).day, spec.predict.cutoffs)))
        if days[-1] > data.dataset.last:
            raise InputError("a cut-off lies after the last row.", "Move it earlier.")
    return [plan_fit_to(config, data, progress, origin=day) for day in days]


def _first_cutoff(config: Config) -> date | float | None:
    if not config.spec.predict.cutoffs:
        return config.spec.predict.deadline
    with config.locating(), at_key("predict", "cutoffs"):
        timeline = Timeline.of(config.spec.time)
        return timeline.as_written(min(map(timeline.day, config.spec.predict.cutoffs)))


def _check_scenarios(plan: FitPlan, scenarios: dict[str, Config], progress: Progress) -> None:
    """Refuse what can be found wrong with the scenarios before the fit, for the first origin."""
    models, origin = {}, plan.window.last
    for name, config in scenarios.items():
        with config.locating():
            models[name] = scenario_model(plan, config, origin)
        with plan.config.locating(), at_key("scenarios", name):
            refuse_other_structure(plan.model, models[name])
            refuse_earlier_days(models[BASE_SCENARIO], models[name], origin)
            refuse_other_estimates(models[BASE_SCENARIO], models[name])
    with plan.config.locating():
        check_comparison(plan.config.spec.compare, models)
    if len(scenarios) > 1:
        when = (
            "each cut-off"
            if plan.origin is not None
            else plan.model.timeline.label(day_of_forecast(plan))
        )
        progress.note(
            "scenarios-from-origin",
            f"The scenarios hold from {when}, and share the past up to then. `epi simulate RUN` applies "
            "them from `time.start`.",
        )


def _check_against_draws(forecaster: Forecaster, scenarios: dict[str, Config], end: float) -> None:
    """Refuse a scenario that is about the past. With several cut-offs, it may be so for some."""
    plan = forecaster.plan
    models = {
        name: scenario_model(plan, config, plan.window.last, end)
        for name, config in scenarios.items()
    }
    base = models.pop(BASE_SCENARIO)
    draws = forecaster.draws_for(base)
    for name, model in models.items():
        with at_key("scenarios", name):
            refuse_repriced_past(base, model, draws, plan.window.last)
            if not plan.config.spec.predict.cutoffs:
                refuse_spent_change(base, model, draws, plan.window.last)


def run_prediction(job: Job) -> Run:
    check_fit_for_round(job)
    if job.config.spec.compare:
        job = replace(job, config=with_some_outcomes(job.config))
    job = with_start_values(job)
    settings, scenarios = job.config.spec.predict, drawn_scenarios(job.config, from_start=False)
    data = with_warnings_of(job.fit, read_data(job.config, job.execution), job.progress)
    plans = _plans(job.config, data, job.progress)
    first = plans[0]
    refuse_late_release(job, first)
    series = chosen_series(first)
    windowed_series(first)  # Refuses a bad `predict.window` before any work.
    if first.window.known_on < np.inf:
        note_hidden_inputs(first, "A forecast from a cut-off", job.progress)
    _check_scenarios(first, scenarios, job.progress)
    hubs = [plan_hub(plan, series, job.progress) for plan in plans]
    end = hubs[0].end if hubs[0] else forecast_end(first, day_of_forecast(first))
    refuse_too_large(first, end, len(plans) * len(scenarios))
    if job.config.spec.fit.priors_from:
        job = with_learnt_priors(job, _first_cutoff(job.config))
        plans = [with_config(plan, job.config, job.progress) for plan in plans]
        scenarios = drawn_scenarios(job.config, from_start=False)
    with job.running("predict") as writer:
        job.write_config(writer, data=save_data(writer, data, first.model))
        has_later_rows = first.window.last < data.dataset.last or first.origin is not None
        settled = settled_values(first.model, data.dataset) if has_later_rows else {}
        prediction = _Prediction(settled)
        for plan, hub in zip(plans, hubs, strict=True):
            suffix = (
                f"@{plan.model.timeline.moment(day_of_forecast(plan))}" if settings.cutoffs else ""
            )
            if job.fit and not settings.cutoffs:
                fit = require_fit(job.fit)
            else:
                fit = run_fit(replace(job, out=writer.folder / f"fit{suffix}", plots=False), plan)
            _add_forecasts(prediction, plan, fit, hub, suffix, scenarios, job.execution)
        _write(writer, prediction, plan, fit, job.progress)
    return Run(writer.folder)


def _add_forecasts(
    prediction: _Prediction,
    plan: FitPlan,
    fit: Run,
    hub: HubPlan | None,
    suffix: str,
    scenarios: dict[str, Config],
    execution: Execution,
) -> None:
    """Forecast every scenario from one finished fit. `suffix` labels its cut-off, if it has one."""
    settings, origin = plan.config.spec.predict, day_of_forecast(plan)
    if fit.spec.solver.dt != plan.binding.solver.dt:  # The fit has changed its step.
        plan = with_step(plan, fit.spec.solver.dt, execution.progress)
    execution.progress.report(*with_severity(fit.findings, Severity.WARNING))
    draws, of_draws = with_uncertainty(
        plan, np.concatenate(saved_draws(fit, plan.model)), execution
    )
    with_measures = any(each.spec.outcomes or each.spec.policies for each in scenarios.values())
    end = hub.end if hub else forecast_end(plan, origin)
    forecaster = Forecaster(plan, draws, execution, with_measures, hub.first if hub else None, end)
    execution.progress.stage("Forecasting")
    cap = max(settings.cap, end - origin) if settings.final_size else None
    if len(scenarios) > 1:
        _check_against_draws(forecaster, scenarios, end + (cap or 0))
    for name, config in scenarios.items():
        forecast = with_windows(plan, forecaster.forecast(config, origin, end, cap))
        labels = {"scenario": name, "fit": str(fit.folder)}
        prediction.forecasts[name + suffix] = forecast
        prediction.results[name + suffix] = labels | _results(plan, forecast, origin, cap)
    base = prediction.forecasts[BASE_SCENARIO + suffix]
    measures = {
        name: kept for name in scenarios if (kept := prediction.forecasts[name + suffix].measures)
    }
    if comparison := compare(measures, plan.config.spec.compare):
        prediction.comparisons.append(comparison.with_suffix(suffix))
    if prediction.settled:
        prediction.scores.append(
            score_forecast(base, origin, plan, prediction.settled, execution.seed)
        )
    prediction.quantiles.append(quantile_table(plan, base, origin))
    prediction.known.append(known_table(plan, base, origin))
    prediction.fitted.append(fitted_table(plan, fit, base, BASE_SCENARIO + suffix))
    if base.nowcast:
        prediction.nowcasts.append(nowcast_table(plan, base, BASE_SCENARIO + suffix))
    findings = (
        with_severity(fit.findings, Severity.FAILURE, Severity.MAJOR, Severity.MINOR)
        + of_draws
        + check_forecast(plan, base)
    )
    if hub:
        forecasts = {name: prediction.forecasts[name + suffix] for name in scenarios}
        prediction.hub_tables.append(hub_table(hub, plan, forecasts, execution.progress))
        findings += found(Severity.MAJOR, "hub-rules", prediction.hub_tables[-1].faults)
    prediction.findings += [finding.prefixed(suffix.removeprefix("@")) for finding in findings]


def _write_by_path(
    writer: RunWriter, prediction: _Prediction, plan: FitPlan
) -> dict[str, Any] | None:
    """Write single paths, and every path's outcomes. Return `decisions` for `results.json`."""
    forecasts, model = prediction.forecasts, plan.model
    if count := plan.config.spec.output.paths:
        singles = {name: forecast.single_paths(count) for name, forecast in forecasts.items()}
        write_paths(writer.folder / "trajectories.nc", singles, model.timeline)
    final_sizes = {
        name: pd.DataFrame({"final_size": forecast.final_sizes, "alive": forecast.is_alive})
        .rename_axis("path")
        .reset_index()
        for name, forecast in forecasts.items()
        if forecast.final_sizes is not None
    }
    measures = {
        name: forecast.measures for name, forecast in forecasts.items() if forecast.measures
    }
    write_outcomes(writer, final_sizes, measures, model.strata.dimensions)
    return write_decisions(writer, measures, prediction.comparisons)


def _write(
    writer: RunWriter, prediction: _Prediction, plan: FitPlan, fit: Run, progress: Progress
) -> None:
    """Write the tables and `results.json`. `plan` and `fit` are those of the last origin."""
    forecasts = prediction.forecasts
    writer.write_table(
        "forecast.csv", pd.concat(forecast.table(name) for name, forecast in forecasts.items())
    )
    decisions = _write_by_path(writer, prediction, plan)
    faults, hub_files = [text for table in prediction.hub_tables for text in table.faults], None
    if hub := plan.config.spec.predict.hub_settings:
        table = latest_of([part.rows for part in prediction.hub_tables])
        model = None if faults or are_chains_apart(prediction.findings) else hub.model
        hub_files = write_hub(writer, table, model, format_of(plan.config))
    for name, tables in (
        ("nowcast.csv", prediction.nowcasts),
        ("fitted.csv", prediction.fitted),
        ("quantiles.csv", prediction.quantiles),
        ("known.csv", prediction.known),
    ):
        if any(map(len, tables)):
            writer.write_table(name, pd.concat(tables))
    for name in filter(fit.has, ("rt.csv", "shares.csv")):
        writer.copy(fit.folder / name, name)
    rows, strata = pd.concat(prediction.scores or [pd.DataFrame()]), strata_with_windows(plan)
    if len(rows):
        writer.write_table("scored.csv", with_labels(rows, "series", strata))
    has_failed = with_severity(prediction.findings, Severity.FAILURE)
    results = ForecastResults(
        verdict="A fit did not converge: do not trust its forecast." if has_failed else "",
        findings=prediction.findings,
        series=shown_series(plan),
        periods=plan.periods,
        counted_over={
            key: interval.unit
            for name, interval in reporting_intervals_of(plan).items()
            if name in plan.counted
            for key in (name, base_name(name))
        },
        decisions=decisions,
        forecasts=prediction.results,
        hub_faults=faults or None,
        hub_files=hub_files,
        **scores_by_kind(rows, ["series", "origin"], strata),
    )
    write_results(writer, results, progress)


def _results(plan: FitPlan, forecast: Forecast, origin: float, cap: float | None) -> dict[str, Any]:
    results: dict[str, Any] = {"origin": forecast.timeline.clock(origin)}
    results["totals"] = horizon_totals(plan, forecast)
    if forecast.final_sizes is not None and forecast.is_alive is not None:
        sizes = forecast.final_sizes
        quantiles = {name: np.quantile(sizes, level) for name, level in LEVELS.items()}
        results["final_size"] = {"mean": sizes.mean(), "sd": sizes.std(ddof=1), **quantiles}
        results |= {"cap": cap, "alive_at_cap": forecast.is_alive.mean()}
    return results
