"""Nowcasts: on simulated epidemics, and on admissions in Germany."""

import os
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.timing import CONFIGS
from epi_cli.analysis.scores import weighted_interval_score
from epi_cli.forecasting.forecaster import Forecaster
from epi_cli.forecasting.windows import with_windows
from epi_cli.inference.estimate import estimate_posterior
from epi_cli.inference.plan import plan_fit
from epi_cli.spec.evaluate import evaluate
from epi_cli.workflows.shared.job import Job

sys.path.append(str(CONFIGS.parent / "tests"))
import outbreaks

RT, GERMANY = CONFIGS / "rt.yaml", Path(__file__).with_name("nowcast_germany.yaml")
QUICK = "fit={chains: 1, warmup: 300, draws: 500}"
EPIDEMICS, DAYS = 160, 70
GERMAN_LEVELS = np.array([0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975])


def _fitted(config, *overrides):
    """A plan and its draws, without a run folder."""
    job = Job.load(config, [QUICK, *overrides], jobs=1)
    _, estimate, plan = estimate_posterior(plan_fit(job.config, job.execution), job.execution)
    return job, plan, estimate.pooled


def _on_file(table, *overrides):
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(path := Path(folder, "cases.csv"), index=False)
        return _fitted(RT, f"data.path={path}", "population=1e10", *overrides)


def _rt(plan, draws, days):
    """Draws of Rt at the ends of these days of the file. Nobody runs out, so it is R."""
    times = days + (outbreaks.FIRST_DAY.date() - plan.model.timeline.start).days
    values = dict(zip(plan.model.estimated_names, draws.T[..., None], strict=True))
    return evaluate(plan.model.parameters["R"], values | {"t": times})


def _is_covered(draws, truth):
    low, high = np.quantile(draws, [0.05, 0.95], axis=0)
    return (low <= truth) & (truth <= high)


def _one_epidemic(seed):
    """Whether the intervals cover the last week's counts and Rt a week back; then without correction."""
    rng = np.random.default_rng(seed)
    days = DAYS + seed % 7
    true_rt = outbreaks.wandering_rt(rng, days)
    counts = outbreaks.noisy(outbreaks.renewal_cases(true_rt, 300), rng)
    table = outbreaks.triangle_table(outbreaks.late_reports(counts, rng), days - 1)
    keys = "data.reported_on=reported", f"data.known_on={outbreaks.dates([days - 1])[0]}"
    job, plan, draws = _on_file(table, *keys)
    nowcast = Forecaster(plan, draws, job.execution).nowcast.values["cases"][:, -7:]
    back, truth = np.array([days - 8]), true_rt(days - 7)
    _, naive, naive_draws = _on_file(table, *keys, "fit.nowcast=false")
    return (
        _is_covered(nowcast, counts[-7:]).mean(),
        _is_covered(nowcast.sum(axis=1), counts[-7:].sum()),
        _is_covered(_rt(plan, draws, back), truth)[0],
        _is_covered(_rt(naive, naive_draws, back), truth)[0],
    )


def coverage(pool):
    days, week, rt, naive = np.mean(list(pool.map(_one_epidemic, range(EPIDEMICS))), axis=0)
    yield (
        "90% intervals of the nowcast",
        f"cover {days:.0%} of the last 7 days, {week:.0%} of their sums",
    )
    yield (
        "90% intervals of Rt a week back",
        f"cover {rt:.0%}, and {naive:.0%} without the correction",
    )


def _german_file(name):
    return Path(os.environ.get("EPI_DATA_DIR", ""), f"nowcast-germany-{name}.csv")


def german_quantiles(day):
    """The quantiles of the 7-day sums that end 28 to 0 days before `day`, from what was known on it."""
    job, plan, draws = _fitted(
        GERMANY,
        f"data.path={_german_file('triangle')}",
        f"data.known_on={day.date()}",
        f"data.from={(day - pd.Timedelta(days=119)).date()}",
    )
    forecast = Forecaster(plan, draws, job.execution).forecast(job.config, *[plan.window.last] * 2)
    sums = with_windows(plan, forecast).nowcast.values["cases_7d"][:, -29:]
    return np.quantile(sums, GERMAN_LEVELS, axis=0).T


def germany(pool, first="2021-11-22", last="2022-04-29", every="3D"):
    if not _german_file("triangle").is_file():
        yield "German admissions", f"Left out: {_german_file('triangle')} is not there"
        return
    days = pd.date_range(first, last, freq=every)
    every_day = np.concatenate(list(pool.map(german_quantiles, days)))
    ends = np.concatenate([pd.date_range(end=day, periods=29) for day in days])
    triangle = pd.read_csv(_german_file("triangle"), parse_dates=["reference_date"])
    published = pd.read_csv(_german_file("truth"), index_col="date", parse_dates=True)["truth_40d"]
    sums = triangle.groupby("reference_date")["count"].sum().rolling(7).sum()
    for name, truths in ("the study's truth", published), ("the triangle's own sums", sums):
        truth = truths.reindex(ends).to_numpy()
        truth, quantiles = truth[~np.isnan(truth)], every_day[~np.isnan(truth)]
        wis = weighted_interval_score(truth, quantiles, GERMAN_LEVELS).mean()
        half, most = (
            np.mean((quantiles[:, low] <= truth) & (truth <= quantiles[:, -1 - low]))
            for low in (2, 0)
        )
        result = f"WIS {wis:.1f}; 50% and 95% intervals cover {half:.0%} and {most:.0%}"
        yield f"German admissions, {len(days)} days, against {name}", result


def measure():
    with ProcessPoolExecutor(2) as pool:
        for part in coverage, germany:
            yield from part(pool)
