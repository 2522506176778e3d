"""`epi predict --backtest`: refit at rolling origins, and score each forecast."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from epi_cli.analysis.diagnostics.outliers import outliers_in_words
from epi_cli.cluster.executors import Lost
from epi_cli.errors import ComputationError, InputError, NoRowsError, listing
from epi_cli.findings import Finding, Severity, found
from epi_cli.forecasting.forecast import DEFAULT_HORIZON, chosen_series, note_hidden_inputs
from epi_cli.forecasting.scores import scores_by_kind, settled_values, write_scores
from epi_cli.forecasting.windows import shown_series, strata_with_windows
from epi_cli.hubs.backtests import HubTables, write_scored_hub
from epi_cli.hubs.layout import latest_of
from epi_cli.hubs.planning import plan_hub
from epi_cli.hubs.submission import format_of
from epi_cli.inference.fit_data import FitData, save_data, with_warnings_of
from epi_cli.inference.methods import LAPLACE
from epi_cli.inference.plan import FitPlan, plan_fit, plan_fit_to, read_data
from epi_cli.lazy import pd
from epi_cli.progress import Progress
from epi_cli.spec.dimensions import Strata, by_base_name
from epi_cli.spec.timeline import Timeline
from epi_cli.store.results import BacktestResults, write_results
from epi_cli.store.run import Run
from epi_cli.store.writer import RunWriter
from epi_cli.workflows.fitting.earlier.learnt_priors import plan_earlier_fit, with_learnt_priors
from epi_cli.workflows.fitting.earlier.start_values import with_start_values
from epi_cli.workflows.forecasting.origins import in_round, origins_of, over_all_rounds, rounds_of
from epi_cli.workflows.forecasting.trials import Hindsight, Trial, try_origin, try_round
from epi_cli.workflows.shared.job import Job
from epi_cli.workflows.shared.saved_fit import unfinished_run

MAX_FINDINGS = 5


class _Backtest(NamedTuple):
    """A backtest that has passed every check."""

    job: Job
    """The job whose config and data are saved."""
    data: FitData
    plan: FitPlan
    """The plan of the fit at the last origin."""
    origins: Mapping[str, Any]
    """What `attempt` takes for each origin, by its day."""
    attempt: Callable[[Any], Trial]


def _from_origins(job: Job) -> _Backtest:
    spec, timeline = job.config.spec, Timeline.of(job.config.spec.time)
    data = with_warnings_of(job.fit, read_data(job.config, job.execution), job.progress)
    horizon = spec.predict.horizon or DEFAULT_HORIZON
    with job.config.locating():
        origins = origins_of(spec.predict.backtest, data.dataset, timeline, horizon)
    plan = plan_fit_to(job.config, data, job.progress, origin=origins[-1])
    try:
        has_hub = bool(
            plan_hub(plan, chosen_series(plan), job.progress, timeline.after(origins[-1], horizon))
        )
    except InputError as error:
        job.progress.warn(
            "no-submission", f"The backtest leaves out `hub`: {error.problem} {error.remedy}"
        )
        has_hub = False
    job = with_learnt_priors(job, timeline.as_written(origins[0]))
    hindsight = Hindsight(
        timeline, data.dataset.observations, settled_values(plan.model, data.dataset)
    )
    attempt = partial(try_origin, job.portable(), data, hindsight, has_hub)
    return _Backtest(
        job, data, plan, {timeline.moment(day): float(day) for day in origins}, attempt
    )


def _from_rounds(job: Job) -> _Backtest:
    """A backtest of a hub's rounds. Each is fitted on its own span, and all are scored on one."""
    whole = over_all_rounds(job.config)
    data = with_warnings_of(job.fit, read_data(whole, job.execution, job.config), Progress())
    timeline = Timeline.of(whole.spec.time)
    rounds = rounds_of(job.config, data.dataset, timeline)
    last = replace(job, config=in_round(job.config, rounds[-1]))
    plan = plan_fit(last.config, job.execution)
    hub = plan_hub(plan, chosen_series(plan), job.progress)
    if hub and hub.has_scenarios:
        raise InputError(
            "a backtest leaves out scenarios, and this hub asks for them.",
            "To score the model's forecasts, remove `predict.hub`.",
            key=("predict", "hub", "tasks"),
        )
    with suppress(NoRowsError):  # Such a round keeps the config's priors.
        plan_earlier_fit(last)
    settled = settled_values(plan.model, data.dataset)
    hindsight = Hindsight(timeline, data.dataset.observations, settled)
    attempt = partial(try_round, job.portable(), hindsight)
    return _Backtest(
        replace(job, config=whole), data, plan, {str(day): day for day in rounds}, attempt
    )


def run_backtest(job: Job) -> Run:
    job = with_start_values(job)
    spec, hub = job.config.spec, job.config.spec.predict.hub_settings
    job, data, plan, origins, attempt = (_from_rounds if spec.predict.deadline else _from_origins)(
        job
    )
    series, strata = shown_series(plan), strata_with_windows(plan)
    if spec.scenarios or spec.predict.final_size or spec.predict.cutoffs:
        job.progress.warn(
            "no-effect", "A backtest leaves out `scenarios`, `final_size` and `cutoffs`."
        )
    if spec.fit.until is not None:
        job.progress.warn(
            "no-effect",
            "A backtest goes on past `fit.until`. To end it earlier, set `predict.backtest.to`.",
        )
    if covariates := data.dataset.covariates:
        job.progress.warn(
            "covariate-held",
            f"A backtest holds {listing(by_base_name(sorted(covariates)))} at its value at each origin.",
        )
    note_hidden_inputs(plan, "A backtest", job.progress)
    earlier = unfinished_run(job.out)
    with job.running(
        "predict", earlier if earlier and "origins" in earlier.manifest else None
    ) as writer:
        writer.save_manifest(origins=list(origins))
        model = replace(plan.model, timeline=Timeline.of(job.config.spec.time))
        job.write_config(writer, data=save_data(writer, data, model))
        job.progress.stage("Fitting and forecasting at each origin", len(origins))
        with job.executor.remembering(writer.checksums()) as executor:
            outcomes = executor.map(attempt, list(origins.values()), job.jobs, job.progress)
        trials = {
            day: Trial(failure=outcome.reason) if isinstance(outcome, Lost) else outcome
            for day, outcome in zip(origins, outcomes, strict=True)
        }
        rows = _write_tables(writer, list(trials.values()), strata)
        failures, of_hub = _failures(trials, plan.method), {}
        if hub and (tables := [trial.hub for trial in trials.values() if trial.hub]):
            forecasts, baseline, observed = (
                latest_of(parts) for parts in zip(*tables, strict=True)
            )
            of_hub = write_scored_hub(
                writer,
                HubTables(forecasts, baseline, observed),
                hub.model,
                job.config.name,
                format_of(plan.config),
            )
        outliers = outliers_in_words(
            outlier for trial in trials.values() for outlier in trial.outliers
        )
        findings = found(Severity.FAILURE, "failed-origin", failures) + found(
            Severity.MAJOR, "outliers", outliers
        )
        results = BacktestResults(
            verdict="Not every fit went well." if failures else "",
            findings=findings + _first_findings(trials),
            series=series,
            periods=plan.periods,
            origins=list(trials),
            **scores_by_kind(rows, ["series"], strata),
            **of_hub,
        )
        write_results(writer, results, job.progress)
    return Run(writer.folder)


def _write_tables(writer: RunWriter, trials: list[Trial], strata: Strata) -> pd.DataFrame:
    """Write the forecasts and their scores. Return the scored rows, of which there must be some."""
    rows = pd.concat(trial.scores for trial in trials)
    if not len(rows):
        failures = [trial.failure for trial in trials if trial.failure]
        reason = failures[0] if failures else "the later rows have no values."
        raise ComputationError(
            f"no forecast could be scored: {reason}", "Try `epi predict` alone first."
        )
    for name in dict.fromkeys(name for trial in trials for name in trial.tables):
        if len(table := pd.concat(trial.tables[name] for trial in trials if trial.tables)):
            writer.write_table(name, table)
    write_scores(writer, rows, strata)
    return rows


def _first_findings(trials: dict[str, Trial]) -> list[Finding]:
    findings = [
        finding.prefixed(day) for day, trial in trials.items() for finding in trial.findings
    ]
    if len(findings) <= MAX_FINDINGS + 1:
        return findings
    days = dict.fromkeys(finding.text.partition(": ")[0] for finding in findings[MAX_FINDINGS:])
    rest = Finding("more", f"There are more findings, at the origins {listing(days, 12)}.")
    return [*findings[:MAX_FINDINGS], rest]


def _failures(trials: dict[str, Trial], method: str) -> list[str]:
    """Which origins' fits failed, and which did not converge."""
    failures = [
        f"The fit up to {day} failed, and is not scored: {trial.failure}"
        for day, trial in trials.items()
        if trial.failure
    ]
    unconverged = [
        day for day, trial in trials.items() if not (trial.has_converged or trial.failure)
    ]
    if unconverged:
        failing = "are poor approximations" if method == LAPLACE else "did not converge"
        failures.append(
            f"The fits up to {', '.join(unconverged)} {failing}. They are scored all the same."
        )
    return failures
