"""Every round of the COVID-19 hub to August 2025, and of FluSight in 2023-24 and 2024-25.

Each round is the weekly command of `configs/admissions.yaml`, or of `configs/flusight.yaml`, which has
the same model. It sees what was known at its deadline. The scores are for the 52 states and territories
at horizons 0 to 3, on the tasks that the hub's ensemble has. docs/methods/accuracy.md says how the files
in `$EPI_DATA_DIR` follow from the hubs' repositories.
"""

import os
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import epi_cli
from benchmarks.timing import CONFIGS, warm_command
from epi_cli.data.tables.sources import fetch
from epi_cli.progress import Progress

HEADER = ("Rounds", "Model", "WIS", "On logs", "Ratios to the ensemble", "90% covers")
DATA = Path(os.environ.get("EPI_DATA_DIR", ""))
COVID_FILES = "covid-hub-time-series.parquet", "covid-hub-tasks.json", "covid-hub-scores.csv.gz"
FLU_FILES = "flusight-revisions.csv", "flusight-hub-scores.csv"
COVID_TARGET = "wk inc covid hosp"
TASK = ["reference_date", "location", "horizon"]
# Both hubs moved these deadlines to a Thursday, when the week's data came out.
COMMON = ["predict.hub.due={2024-12-28: -2, 2025-01-04: -2}", "predict.hub.outputs=[quantile]"]
COVID = [
    f"data.path={DATA / COVID_FILES[0]}",
    f"predict.hub.tasks={DATA / COVID_FILES[1]}",
    f"predict.hub.targets.admissions={COVID_TARGET}",
]
FLU = [f"data.path={DATA / FLU_FILES[0]}", "data.as_of=as_of"]


class Season(NamedTuple):
    config: str
    settings: list[str]
    parts: dict[str, tuple[str, str]]
    """The first and the last round of each stretch that is also scored by itself."""


SEASONS = {
    "COVID-19": Season(
        "admissions.yaml",
        COVID,
        {
            "November to January": ("2024-11-23", "2025-01-18"),
            "February to mid-June": ("2025-02-01", "2025-06-14"),
            "From then on, with emergency visits": ("2025-06-21", "2025-08-30"),
        },
    ),
    "Influenza 2023-24": Season(
        "flusight.yaml",
        FLU,
        {
            "October to December": ("2023-10-14", "2023-12-30"),
            "January and February": ("2024-01-06", "2024-02-24"),
            "March to May": ("2024-03-02", "2024-05-04"),
        },
    ),
    "Influenza 2024-25": Season(
        "flusight.yaml",
        FLU,
        {
            "November and December": ("2024-11-23", "2024-12-28"),
            "January and February": ("2025-01-04", "2025-02-22"),
            "March to May": ("2025-03-01", "2025-05-31"),
        },
    ),
}


def forecasts(season, first, last, folder, overrides=()):
    """The hub's table and its baseline's for the rounds between two dates, and what went wrong."""
    rounds = [
        f"predict.backtest={{from: {first}, to: {last}}}",
        f"predict.hub.reference_date={last}",
    ]
    settings = [*COMMON, *season.settings, *rounds, *overrides]
    run = epi_cli.predict(
        CONFIGS / season.config, settings, out=folder, backtest=True, plots=False, jobs=1
    )
    text = "location", "reference_date", "target_end_date"
    tables = (run.table(name, text) for name in ("hub.csv", "hub_baseline.csv"))
    return *tables, run.results["problems"]


def references(season):
    """What came in the end, and the scores of the hub's ensemble and of its baseline."""
    if season.settings is COVID:
        truth = pd.read_parquet(DATA / COVID_FILES[0]).astype({"target_end_date": str})
        truth = truth[(truth["target"] == COVID_TARGET) & (truth["as_of"] == truth["as_of"].max())]
        truth, scores = truth.rename(columns={"observation": "observed"}), COVID_FILES[2]
    else:
        truth = pd.read_csv(fetch("flusight-admissions", Progress()), dtype={"location": str})
        truth = truth.rename(columns={"date": "target_end_date", "value": "observed"})
        scores = FLU_FILES[1]
    published = pd.read_csv(DATA / scores, dtype={"location": str}).query("location != 'US'")
    ensemble, baseline = (
        published[published["model"].str.endswith(name)].set_index(TASK).drop(columns="model")
        for name in ("ensemble", "baseline")
    )
    return truth[["target_end_date", "location", "observed"]].dropna(), ensemble, baseline


def task_scores(table, truth):
    """Each task's scores, by the pinball loss written out, so that they rest on none of epi's."""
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


def rows_of(name, results):
    submitted, baselines, problems = zip(*results, strict=True)
    truth, ensemble, their_baseline = references(SEASONS[name])
    scores = task_scores(pd.concat(submitted), truth)
    tasks = ensemble.index.intersection(scores.index)
    rounds = tasks.get_level_values(0)

    def row(label, model, table, chosen):
        means, reference = table.reindex(chosen).mean(), ensemble.loc[chosen].mean()
        ratios = means / reference
        return (
            label,
            model,
            f"{means['wis']:.1f}",
            f"{means['log_wis']:.3f}",
            f"{ratios['wis']:.3f} and {ratios['log_wis']:.3f}",
            f"{means['covered_90']:.0%}",
        )

    yield row(f"{name}: {rounds.nunique()} rounds, {len(tasks)} tasks", "epi", scores, tasks)
    yield row("", "The hub's ensemble", ensemble, tasks)
    yield row("", "The hub's baseline", their_baseline, tasks)
    yield row("", "That baseline as epi makes it", task_scores(pd.concat(baselines), truth), tasks)
    for part, (first, last) in SEASONS[name].parts.items():
        yield row(part, "epi", scores, tasks[(rounds >= first) & (rounds <= last)])
    for problem in (each for of_part in problems for each in of_part):
        yield problem, *[""] * 5


def measure(overrides=()):
    if lacking := [name for name in (*COVID_FILES, *FLU_FILES) if not (DATA / name).is_file()]:
        yield f"Left out: $EPI_DATA_DIR lacks {', '.join(lacking)}", *[""] * 5
        return
    settings = [f"--set={each}" for each in (*COVID, "predict.hub.reference_date=2025-08-16")]
    cost = warm_command("predict", CONFIGS / "admissions.yaml", *settings, repeats=1)
    yield f"One round takes {cost.seconds:.0f} s and {cost.megabytes / 1000:.1f} GB", *[""] * 5
    with tempfile.TemporaryDirectory() as runs, ProcessPoolExecutor(2) as pool:
        pending = {
            name: [
                pool.submit(forecasts, season, first, last, Path(runs, name, first), overrides)
                for first, last in season.parts.values()
            ]
            for name, season in SEASONS.items()
        }
        for name, parts in pending.items():
            yield from rows_of(name, [part.result() for part in parts])
