"""`epi predict --backtest`: refit at rolling origins, and score each forecast."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd

from epi_cli.arrays import Floats
from epi_cli.cluster.executors import Lost
from epi_cli.data.dataset import Dataset, Observations
from epi_cli.data.rhythm import Days, Months, Rhythm, rhythm_of
from epi_cli.errors import ComputationError, EpiError, InputError, listing
from epi_cli.execution import Execution
from epi_cli.progress import Progress
from epi_cli.spec.config import Config, at_key
from epi_cli.spec.dimensions import Strata, by_base_name
from epi_cli.spec.schema.predict import BacktestSpec
from epi_cli.spec.timeline import Timeline, snap
from epi_cli.store.run import Run
from epi_cli.store.tables import with_labels
from epi_cli.store.writer import RunWriter
from epi_cli.workflows.fitting.earlier_fit import with_start_values
from epi_cli.workflows.fitting.estimate import estimate_posterior
from epi_cli.workflows.fitting.fit_data import FitData, save_data, with_warnings_of
from epi_cli.workflows.fitting.methods import LAPLACE
from epi_cli.workflows.fitting.plan import plan_fit_to, read_data
from epi_cli.workflows.forecasting.forecast import warn_of_hidden_inputs
from epi_cli.workflows.forecasting.forecaster import Forecaster
from epi_cli.workflows.forecasting.scores import (
    mean_scores,
    score_forecast,
    scores_by_kind,
    settled_values,
)
from epi_cli.workflows.forecasting.windows import (
    nowcast_table,
    shown_series,
    strata_with_windows,
    with_windows,
)
from epi_cli.workflows.shared.job import Job
from epi_cli.workflows.shared.paths import BASE_SCENARIO

DEFAULT_HORIZON = 14.0
MAX_ORIGINS = 2000


@dataclass(frozen=True, kw_only=True)
class Trial:
    """One origin's forecast and its scores, or why there is none."""

    forecast: pd.DataFrame = field(default_factory=pd.DataFrame)
    nowcast: pd.DataFrame = field(default_factory=pd.DataFrame)
    scores: pd.DataFrame = field(default_factory=pd.DataFrame)
    has_converged: bool = False
    failure: str = ""


def origins_of(spec: BacktestSpec, dataset: Dataset, timeline: Timeline, horizon: float) -> Floats:
    with at_key("predict", "backtest"):
        first = (
            dataset.times[len(dataset.times) // 3]
            if spec.first is None
            else timeline.day(spec.first)
        )
        last = max(dataset.last - horizon, first) if spec.last is None else timeline.day(spec.last)
        rhythm = _rhythm_of_origins(spec, dataset, timeline, first)
        if not 0 <= (last - first) / rhythm.spacing < MAX_ORIGINS or last >= dataset.last:
            raise InputError(
                f"there must be 1 to {MAX_ORIGINS} origins, all before the last row on "
                f"{timeline.label(dataset.last)}.",
                "Change `from`, `to` or `every`.",
            )
    return np.union1d(snap(first), rhythm.ends_between(first, last + 1e-9))


def _rhythm_of_origins(
    spec: BacktestSpec, dataset: Dataset, timeline: Timeline, first: float
) -> Rhythm:
    """How a backtest's origins follow each other: by default weekly, or in the data's own months."""
    rhythms = [rhythm_of(own, timeline) for own in dataset.observations.values()]
    quickest = min(rhythms, key=lambda rhythm: rhythm.spacing)
    if spec.every is None and isinstance(quickest, Months):
        return quickest
    return Days(first, spec.every or 7.0, spec.every or 7.0)


def try_origin(
    config: Config, seed: int, data: FitData, settled: dict[str, Observations], origin: float
) -> Trial:
    """Fit to what was known at one origin, forecast, and score. This may run in another process."""
    execution = Execution(seed=seed, jobs=1, progress=Progress())
    horizon = config.spec.predict.horizon or DEFAULT_HORIZON
    try:
        plan = plan_fit_to(config, data, execution.progress, origin=origin)
        _, estimate, plan = estimate_posterior(plan, execution)
        forecaster = Forecaster(plan, estimate.pooled, execution)
        forecast = with_windows(plan, forecaster.forecast(config, origin, origin + horizon))
    except EpiError as error:
        return Trial(failure=error.problem)
    label = f"{BASE_SCENARIO}@{plan.model.timeline.moment(origin)}"
    table = forecast.table(label)
    return Trial(
        forecast=table[table["variable"].isin(shown_series(plan))],
        nowcast=nowcast_table(plan, forecast, label) if forecast.nowcast else pd.DataFrame(),
        scores=score_forecast(forecast, origin, plan, settled, seed),
        has_converged=estimate.verdict.has_converged,
    )


def run_backtest(job: Job) -> Run:
    job = with_start_values(job)
    spec, timeline = job.config.spec, Timeline.of(job.config.spec.time)
    data = with_warnings_of(job.fit, read_data(job.config, job.execution), job.progress)
    with job.config.locating():
        origins = origins_of(
            spec.predict.backtest, data.dataset, timeline, spec.predict.horizon or DEFAULT_HORIZON
        )
    plan = plan_fit_to(job.config, data, job.progress, origin=origins[-1])
    series, strata = shown_series(plan), strata_with_windows(plan)
    if spec.scenarios or spec.predict.hub or spec.predict.final_size or spec.predict.cutoffs:
        job.progress.warn("A backtest leaves out `scenarios`, `hub`, `final_size` and `cutoffs`.")
    if covariates := data.dataset.covariates:
        job.progress.warn(
            f"A backtest holds {listing(by_base_name(sorted(covariates)))} at its value at each origin."
        )
    warn_of_hidden_inputs(plan, "A backtest", job.progress)
    with job.running("predict") as writer:
        job.write_config(writer, data=save_data(writer, data, plan.model))
        job.progress.stage("Fitting and forecasting at each origin", len(origins))
        task = partial(try_origin, job.portable().config, job.seed, data, settled_values(plan))
        found = job.executor.map(task, origins.tolist(), job.jobs, job.progress)
        trials = {
            timeline.moment(origin): Trial(failure=own.reason) if isinstance(own, Lost) else own
            for origin, own in zip(origins, found, strict=True)
        }
        rows = _write_tables(writer, list(trials.values()), strata)
        problems = _problems(trials, plan.method)
        writer.write_json(
            "results.json",
            {
                "converged": not problems,
                "verdict": "Not every fit went well." if problems else "",
                "problems": problems,
                "series": series,
                "periods": plan.periods,
                "origins": list(trials),
                **scores_by_kind(rows, ["series"], strata),
                "warnings": job.progress.warnings,
            },
        )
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
    writer.write_table("forecast.csv", pd.concat(trial.forecast for trial in trials))
    if len(nowcasts := pd.concat(trial.nowcast for trial in trials)):
        writer.write_table("nowcast.csv", nowcasts)
    writer.write_table("scored.csv", with_labels(rows, "series", strata))
    by_horizon = rows.sort_values("horizon", kind="stable")
    writer.write_table("scores.csv", mean_scores(by_horizon, ["series", "horizon"], strata))
    return rows


def _problems(trials: dict[str, Trial], method: str) -> list[str]:
    """Which origins' fits failed, and which did not converge."""
    problems = [
        f"The fit up to {day} failed, and is not scored: {trial.failure}"
        for day, trial in trials.items()
        if trial.failure
    ]
    unconverged = [
        day for day, trial in trials.items() if not (trial.has_converged or trial.failure)
    ]
    if unconverged:
        failing = "are poor approximations" if method == LAPLACE else "did not converge"
        problems.append(
            f"The fits up to {', '.join(unconverged)} {failing}. They are scored all the same."
        )
    return problems
