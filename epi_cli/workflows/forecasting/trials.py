"""One origin of a backtest: its fit, its forecast and its scores. This may run in another process."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from datetime import date

from epi_cli.analysis.checks import after_fit
from epi_cli.analysis.diagnostics.outliers import Outlier, outliers
from epi_cli.analysis.diagnostics.spikes import odd_runs
from epi_cli.data.dataset import Observations
from epi_cli.errors import EpiError
from epi_cli.findings import Finding, Severity, found
from epi_cli.forecasting.forecast import (
    DEFAULT_HORIZON,
    check_forecast,
    chosen_series,
    day_of_forecast,
)
from epi_cli.forecasting.forecaster import Forecaster
from epi_cli.forecasting.scores import score_forecast
from epi_cli.forecasting.tables import known_table, nowcast_table, quantile_table
from epi_cli.forecasting.windows import shown_series, with_windows
from epi_cli.hubs.backtests import HubTables
from epi_cli.hubs.baseline import hub_references
from epi_cli.hubs.planning import plan_hub
from epi_cli.hubs.tables import hub_table
from epi_cli.inference.estimate import estimate_posterior
from epi_cli.inference.fit_data import FitData
from epi_cli.inference.plan import FitPlan, plan_fit, plan_fit_to
from epi_cli.inference.point_uncertainty import with_uncertainty
from epi_cli.lazy import pd
from epi_cli.model.changes import BASE_SCENARIO
from epi_cli.progress import Progress
from epi_cli.spec.timeline import Timeline
from epi_cli.store.tables import on_clock
from epi_cli.workflows.fitting.earlier.learnt_priors import with_learnt_priors
from epi_cli.workflows.forecasting.origins import in_round
from epi_cli.workflows.shared.job import Job


@dataclass(frozen=True)
class Hindsight:
    """All the data, which a backtest has and its fits do not."""

    timeline: Timeline
    whole: dict[str, Observations]
    settled: dict[str, Observations]
    """The data less the values that are still far from complete."""

    def on(self, timeline: Timeline) -> Hindsight:
        """The data on the clock of a span that starts on another day."""
        days = timeline.day(self.timeline.start)
        whole, settled = (
            {name: series.shifted(days) for name, series in each.items()}
            for each in (self.whole, self.settled)
        )
        return Hindsight(timeline, whole, settled)


@dataclass(frozen=True, kw_only=True)
class Trial:
    """One origin's tables, or why there are none. Their times are on the clock of the whole backtest."""

    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    """By the name of the file that they go into."""
    scores: pd.DataFrame = field(default_factory=lambda: pd.DataFrame())
    hub: HubTables | None = None
    has_converged: bool = False
    findings: list[Finding] = field(default_factory=list)
    outliers: list[Outlier] = field(default_factory=list)
    """Outliers among the rows that were fitted or scored."""
    failure: str = ""


def try_origin(
    job: Job, data: FitData, hindsight: Hindsight, has_hub: bool, origin: float
) -> Trial:
    """Fit to what was known at one origin, forecast, and score."""
    job = replace(job, progress=Progress())
    try:
        return _trial(
            job, plan_fit_to(job.config, data, job.progress, origin=origin), hindsight, has_hub
        )
    except EpiError as error:
        return Trial(failure=error.problem)


def try_round(job: Job, hindsight: Hindsight, day: date) -> Trial:
    """Fit, forecast and score one round of a hub, exactly as `epi predict` would make it."""
    try:
        job = replace(job, config=in_round(job.config, day), progress=Progress())
        job = with_learnt_priors(job, job.config.spec.predict.deadline)
        return _trial(job, plan_fit(job.config, job.execution), hindsight, True)
    except EpiError as error:
        return Trial(failure=error.problem)


def _trial(job: Job, plan: FitPlan, hindsight: Hindsight, has_hub: bool) -> Trial:
    config, origin, timeline = job.config, day_of_forecast(plan), plan.model.timeline
    end = timeline.after(origin, config.spec.predict.horizon or DEFAULT_HORIZON)
    hub = plan_hub(plan, chosen_series(plan), job.progress, end) if has_hub else None
    _, estimate, plan = estimate_posterior(plan, job.execution)
    draws, of_draws = with_uncertainty(plan, estimate.pooled, job.execution)
    with_measures = bool(hub and any(target.formula.outcomes for target in hub.targets))
    since, end = (hub.first, hub.end) if hub else (None, end)
    forecaster = Forecaster(plan, draws, job.execution, with_measures, since, end)
    forecast = with_windows(plan, forecaster.forecast(config, origin, end))

    label = f"{BASE_SCENARIO}@{timeline.moment(origin)}"
    table, later = forecast.table(label), hindsight.on(timeline)
    tables = {
        "forecast.csv": table[table["variable"].isin(shown_series(plan))],
        "nowcast.csv": nowcast_table(plan, forecast, label) if forecast.nowcast else pd.DataFrame(),
        "quantiles.csv": quantile_table(plan, forecast, origin),
        "known.csv": known_table(plan, forecast, origin),
    }
    scores = score_forecast(forecast, origin, plan, later.settled, job.seed)
    findings = [
        *job.findings,
        *of_draws,
        *after_fit(plan.model, plan.binding.dataset, {}, job.seed),
        *check_forecast(plan, forecast),
    ]
    hub_tables = None
    if hub:
        rows, faults = hub_table(hub, plan, {BASE_SCENARIO: forecast}, job.progress)
        hub_tables = HubTables(
            rows, *hub_references(hub, plan, later.whole, later.settled, job.seed)
        )
        findings += found(Severity.MAJOR, "hub-rules", faults)
    return Trial(
        tables={
            name: on_clock(rows, timeline, hindsight.timeline) for name, rows in tables.items()
        },
        scores=on_clock(scores, timeline, hindsight.timeline),
        hub=hub_tables,
        has_converged=estimate.verdict.has_converged,
        findings=findings,
        outliers=_outliers(plan, later, end),
    )


def _outliers(plan: FitPlan, later: Hindsight, end: float) -> list[Outlier]:
    listed = []
    for name, observed in later.whole.items():
        if name in plan.binding.distributions and name not in plan.model.share_series:
            runs = [rows for rows in odd_runs(observed) if 0 <= observed.ends[rows[0]] <= end]
            listed += outliers(name, observed, runs, later.timeline)
    return listed
