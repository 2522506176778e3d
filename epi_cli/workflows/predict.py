"""`epi predict`: forecast from a fit, or from several cut-offs."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from epi_cli.analysis.bands import LEVELS
from epi_cli.errors import InputError
from epi_cli.spec.config import at_key
from epi_cli.spec.schema import HubSpec
from epi_cli.spec.timeline import Timeline
from epi_cli.store.run import Run
from epi_cli.workflows.backtest import DEFAULT_HORIZON, run_backtest
from epi_cli.workflows.earlier_fit import with_start_values
from epi_cli.workflows.fit import run_fit
from epi_cli.workflows.fit_plan import FitPlan, model_to_fit, plan_fit, read_inputs
from epi_cli.workflows.forecast import Forecast, Forecaster, chosen_series, forecast_scenarios
from epi_cli.workflows.forecast_scores import mean_scores, score_forecast
from epi_cli.workflows.hub import check_hub, hub_table
from epi_cli.workflows.inputs import save_inputs
from epi_cli.workflows.job import Job
from epi_cli.workflows.paths import BASE_SCENARIO
from epi_cli.workflows.saved_fit import require_fit, saved_draws


def predict(
    source: str | Path,
    overrides: Sequence[str] = (),
    *,
    seed: int | None = None,
    jobs: int | None = None,
    out: str | Path | None = None,
    plots: bool = True,
    backtest: bool = False,
) -> Run:
    """Forecast from a config or a fit's folder. The arguments are those of `epi predict`."""
    job = Job.load(source, overrides, seed, jobs, out, plots, takes_runs=True)
    return run_backtest(job) if backtest else run_prediction(job)


def _plans(job: Job) -> dict[float, FitPlan]:
    """A fit for each day from which a forecast is made."""
    inputs, spec = read_inputs(job), job.config.spec
    if not spec.predict.cutoffs:
        plan = plan_fit(job, inputs)
        return {plan.window.last: plan}
    with job.config.locating(), at_key("predict", "cutoffs"):
        days = sorted(map(Timeline.of(spec.time).day, spec.predict.cutoffs))
        if days[-1] > inputs.dataset.last:
            raise InputError("a cut-off lies after the last row.", "Move it earlier.")
    return {day: plan_fit(job, inputs, day) for day in days}


def _end(job: Job, plan: FitPlan, origin: float) -> float:
    horizon, duration = job.config.spec.predict.horizon, plan.model.timeline.duration
    return (
        duration if horizon is None and duration > origin else origin + (horizon or DEFAULT_HORIZON)
    )


def run_prediction(job: Job) -> Run:
    job = with_start_values(job)
    settings, scenarios, plans = (
        job.config.spec.predict,
        forecast_scenarios(job.config),
        _plans(job),
    )
    first = next(iter(plans.values()))
    series, timeline = chosen_series(job, first), first.model.timeline
    for config in scenarios.values():
        with config.locating():
            model_to_fit(config, first.likelihood, first.window)
    hub = HubSpec() if settings.hub is True else settings.hub
    with job.config.locating():
        for origin, plan in plans.items() if hub else ():
            check_hub(hub or HubSpec(), plan, series, _end(job, plan, origin), job.progress)
    with job.running("predict") as writer:
        job.write_config(writer, data=save_inputs(writer, first.inputs, first.model))
        forecasts: dict[str, Forecast] = {}
        results: dict[str, Any] = {}
        scores, hubs, problems, doubts = [], [], list[str](), list[str]()
        for origin, plan in plans.items():
            suffix = f"@{timeline.moment(origin)}" if settings.cutoffs else ""
            fit = require_fit(job.fit) if job.fit and not suffix else None
            fit = fit or run_fit(
                replace(job, out=writer.folder / f"fit{suffix}", plots=False), plan
            )
            for texts, key in (problems, "problems"), (doubts, "doubts"):
                texts.extend(f"{suffix}: {text}".lstrip("@: ") for text in fit.results.get(key, ()))
            if fit.spec.solver.dt != plan.binding.solver.dt:  # The fit has shortened its step.
                plan = plan_fit(job, plan.inputs, plan.origin, fit.spec.solver.dt)
            draws = saved_draws(fit, plan.model)
            forecaster = Forecaster(job, plan, draws.reshape(-1, draws.shape[-1]))
            job.progress.stage("Forecasting")
            end = _end(job, plan, origin)
            cap = max(settings.cap, end - origin) if settings.final_size else None
            for name, config in scenarios.items():
                forecast = forecaster.forecast(config, origin, end, cap)
                forecasts[name + suffix] = forecast
                results[name + suffix] = {"scenario": name, "fit": str(fit.folder)} | _results(
                    forecast, origin, cap
                )
            base = forecasts[BASE_SCENARIO + suffix]
            scores.append(score_forecast(base, origin, plan, series, job.seed))
            if hub:
                hubs.append(hub_table(hub, plan, base, origin, series, job.config.name))
            if fit.results["draws"] == 1:
                job.progress.warn(
                    "The fit is a single point, so the intervals leave out its uncertainty."
                )
        writer.write_table(
            "forecast.csv", pd.concat(own.table(name) for name, own in forecasts.items())
        )
        if settings.final_size:
            outcomes = {
                n: pd.DataFrame({"final_size": f.final_sizes, "alive": f.is_alive})
                for n, f in forecasts.items()
            }
            writer.write_table(
                "outcomes.csv", pd.concat(outcomes, names=["scenario", "path"]).reset_index()
            )
        if hubs:
            writer.write_table(
                "hub.csv", pd.concat(hubs).drop_duplicates(list(hubs[0])[:-1], keep="last")
            )
        rows = pd.concat(scores)
        if len(rows):
            writer.write_table("scored.csv", rows)
        writer.write_json(
            "results.json",
            {
                "converged": not problems,
                "verdict": "A fit did not converge: do not trust its forecast." if problems else "",
                "problems": problems,
                "doubts": doubts,
                "series": series,
                "periods": plan.periods,
                "forecasts": results,
                "scores": mean_scores(rows, ["series", "origin"]).to_dict("records")
                if len(rows)
                else [],
                "warnings": job.progress.warnings,
            },
        )
    return Run(writer.folder)


def _results(forecast: Forecast, origin: float, cap: float | None) -> dict[str, Any]:
    results: dict[str, Any] = {"origin": origin + forecast.timeline.origin}
    if forecast.final_sizes is not None and forecast.is_alive is not None:
        sizes = forecast.final_sizes
        quantiles = {name: np.quantile(sizes, level) for name, level in LEVELS.items()}
        results["final_size"] = {"mean": sizes.mean(), "sd": sizes.std(ddof=1), **quantiles}
        results |= {"cap": cap, "alive_at_cap": forecast.is_alive.mean()}
    return results
