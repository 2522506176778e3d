"""Every FluSight round of 2023-24 and 2024-25, each from what was known at its deadline.

Each round is the weekly command of `configs/flusight.yaml`. The scores are for the 52 states and
territories at horizons 0 to 3, against the source `flusight-admissions`, on the tasks that the hub's
ensemble has. docs/hubs.md says how the two files in `$EPI_DATA_DIR` follow from the hub's repository.
"""

import os
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd

import epi_cli
from benchmarks.timing import CONFIGS
from epi_cli.data.tables.sources import fetch
from epi_cli.progress import Progress

HEADER = ("Rounds", "Model", "WIS", "On logs", "Ratios to the ensemble", "90% covers")
SEASONS = {"2023-24": ("2023-10-14", "2024-05-04"), "2024-25": ("2024-11-23", "2025-05-31")}
PHASES = {
    "October to December": (10, 11, 12),
    "January and February": (1, 2),
    "March to May": (3, 4, 5),
}
TASK = ["reference_date", "location", "horizon"]


def forecasts(revisions, first, last, folder, overrides=()):
    """The hub's table and its baseline's, for the rounds between two dates."""
    settings = [
        f"data.path={revisions}",
        "data.as_of=as_of",
        f"predict.backtest={{from: {first}, to: {last}}}",
        *overrides,
    ]
    run = epi_cli.predict(
        CONFIGS / "flusight.yaml", settings, out=folder, backtest=True, plots=False, jobs=1
    )
    for finding in run.results["problems"]:
        print(f"{first} to {last}: {finding}")
    return [run.table(name, text=("location",)) for name in ("hub.csv", "hub_baseline.csv")]


def task_scores(table):
    """Each task's scores, by the pinball loss written out, so that they rest on none of epi's."""
    truth = pd.read_csv(fetch("flusight-admissions", Progress()), dtype={"location": str})
    truth = truth.rename(columns={"date": "target_end_date", "value": "observed"}).dropna()
    rows = table.merge(truth, on=["target_end_date", "location"])
    level = rows["output_type_id"]
    for name, scale in ("wis", np.asarray), ("log_wis", np.log1p):
        excess = scale(rows["value"]) - scale(rows["observed"])
        rows[name] = 2 * ((excess >= 0) - level) * excess
    rows["covered_90"] = ~(
        ((level == 0.05) & (rows["observed"] < rows["value"]))
        | ((level == 0.95) & (rows["observed"] > rows["value"]))
    )
    return rows.groupby(TASK).agg({"wis": "mean", "log_wis": "mean", "covered_90": "all"})


def rows_of(season, submitted, baseline, published):
    ensemble, theirs = (
        published[published["model"] == f"FluSight-{name}"].set_index(TASK).drop(columns="model")
        for name in ("ensemble", "baseline")
    )
    scores = task_scores(submitted)
    tasks = ensemble.index.intersection(scores.index)

    def row(label, model, table, chosen):
        means, reference = table.loc[chosen].mean(), ensemble.loc[chosen].mean()
        ratios = means / reference
        return (
            label,
            model,
            f"{means['wis']:.1f}",
            f"{means['log_wis']:.3f}",
            f"{ratios['wis']:.2f} and {ratios['log_wis']:.2f}",
            f"{means['covered_90']:.0%}",
        )

    label = f"{season}: {tasks.get_level_values(0).nunique()} rounds, {len(tasks)} tasks"
    yield row(label, "epi", scores, tasks)
    yield row("", "The hub's ensemble", ensemble, tasks)
    yield row("", "The hub's baseline", theirs, tasks)
    yield row("", "That baseline as epi makes it", task_scores(baseline), tasks)
    months = pd.to_datetime(tasks.get_level_values(0)).month
    for phase, chosen in PHASES.items():
        yield row(phase, "epi", scores, tasks[months.isin(chosen)])


def measure(overrides=()):
    folder = Path(os.environ.get("EPI_DATA_DIR", ""))
    revisions, hub_scores = folder / "flusight-revisions.csv", folder / "flusight-hub-scores.csv"
    if not (revisions.is_file() and hub_scores.is_file()):
        yield f"Left out: $EPI_DATA_DIR lacks {revisions.name} or {hub_scores.name}", *[""] * 5
        return
    published = pd.read_csv(hub_scores, dtype={"location": str}).query("location != 'US'")
    with tempfile.TemporaryDirectory() as runs, ProcessPoolExecutor(2) as pool:
        pending = {
            season: pool.submit(forecasts, revisions, *span, Path(runs, season), overrides)
            for season, span in SEASONS.items()
        }
        for season, result in pending.items():
            yield from rows_of(season, *result.result(), published)
