"""`epi predict --backtest`: refit at rolling origins, and score each forecast."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from epi_cli.arrays import Floats
from epi_cli.data.dataset import Dataset
from epi_cli.data.rhythm import Days, Months, Rhythm, rhythm_of
from epi_cli.errors import ComputationError, EpiError, InputError, listing
from epi_cli.progress import Progress
from epi_cli.spec.config import at_key
from epi_cli.spec.schema import BacktestSpec
from epi_cli.spec.timeline import Timeline, snap
from epi_cli.store.run import Run
from epi_cli.workflows.earlier_fit import with_start_values
from epi_cli.workflows.estimate import estimate_posterior
from epi_cli.workflows.executors import Lost
from epi_cli.workflows.fit_plan import plan_fit, read_inputs
from epi_cli.workflows.forecast import Forecaster, chosen_series
from epi_cli.workflows.forecast_scores import mean_scores, score_forecast
from epi_cli.workflows.inputs import Inputs, save_inputs
from epi_cli.workflows.job import Job
from epi_cli.workflows.paths import BASE_SCENARIO

DEFAULT_HORIZON = 14.0
MAX_ORIGINS = 2000


@dataclass(frozen=True)
class Trial:
    """One origin's forecast and its scores, or why there is none."""

    forecast: pd.DataFrame
    scores: pd.DataFrame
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
    """By default a week, or the data's own months or years."""
    rhythms = [rhythm_of(own, timeline) for own in dataset.observations.values()]
    quickest = min(rhythms, key=lambda rhythm: rhythm.spacing)
    if spec.every is None and isinstance(quickest, Months):
        return quickest
    return Days(first, spec.every or 7.0, spec.every or 7.0)


def try_origin(job: Job, inputs: Inputs, origin: float) -> Trial:
    job = replace(job, progress=Progress())
    horizon = job.config.spec.predict.horizon or DEFAULT_HORIZON
    try:
        _, estimate, plan = estimate_posterior(job, plan_fit(job, inputs, origin))
        forecaster = Forecaster(job, plan, estimate.pooled)
        forecast = forecaster.forecast(job.config, origin, origin + horizon)
    except EpiError as error:
        return Trial(pd.DataFrame(), pd.DataFrame(), failure=error.problem)
    series = chosen_series(job, plan)
    table = forecast.table(f"{BASE_SCENARIO}@{plan.model.timeline.moment(origin)}")
    scores = score_forecast(forecast, origin, plan, series, job.seed)
    return Trial(table[table["variable"].isin(series)], scores, estimate.verdict.has_converged)


def run_backtest(job: Job) -> Run:
    job = with_start_values(job)
    inputs, spec = read_inputs(job), job.config.spec
    timeline = Timeline.of(spec.time)
    with job.config.locating():
        origins = origins_of(
            spec.predict.backtest, inputs.dataset, timeline, spec.predict.horizon or DEFAULT_HORIZON
        )
    plan = plan_fit(job, inputs, origins[-1])
    series = chosen_series(job, plan)
    if spec.scenarios or spec.predict.hub or spec.predict.final_size or spec.predict.cutoffs:
        job.progress.warn("A backtest leaves out `scenarios`, `hub`, `final_size` and `cutoffs`.")
    if covariates := inputs.dataset.covariates:
        job.progress.warn(
            f"A backtest holds {listing(sorted(covariates))} at its value at each origin."
        )
    with job.running("predict") as writer:
        job.write_config(writer, data=save_inputs(writer, inputs, plan.model))
        job.progress.stage("Fitting and forecasting at each origin", len(origins))
        found = job.executor.map(
            partial(try_origin, job.portable(), inputs), origins.tolist(), job.jobs, job.progress
        )
        trials = {
            timeline.moment(origin): Trial(pd.DataFrame(), pd.DataFrame(), failure=own.reason)
            if isinstance(own, Lost)
            else own
            for origin, own in zip(origins, found, strict=True)
        }
        failures = {day: trial.failure for day, trial in trials.items() if trial.failure}
        rows = pd.concat(trial.scores for trial in trials.values())
        if not len(rows):
            reason = next(iter(failures.values()), "the later rows have no values.")
            raise ComputationError(
                f"no forecast could be scored: {reason}", "Try `epi predict` alone first."
            )
        writer.write_table("forecast.csv", pd.concat(trial.forecast for trial in trials.values()))
        writer.write_table("scored.csv", rows)
        writer.write_table(
            "scores.csv",
            mean_scores(rows.sort_values("horizon", kind="stable"), ["series", "horizon"]),
        )
        doubtful = [
            day for day, trial in trials.items() if not trial.has_converged and not trial.failure
        ]
        problems = [
            f"The fit up to {day} failed, and is not scored: {why}" for day, why in failures.items()
        ]
        if doubtful:
            problems.append(
                f"The fits up to {', '.join(doubtful)} did not converge. They are scored all the same."
            )
        writer.write_json(
            "results.json",
            {
                "converged": not problems,
                "verdict": "Not every fit went well." if problems else "",
                "problems": problems,
                "series": series,
                "periods": plan.periods,
                "origins": list(trials),
                "scores": mean_scores(rows, ["series"]).to_dict("records"),
                "warnings": job.progress.warnings,
            },
        )
    return Run(writer.folder)
