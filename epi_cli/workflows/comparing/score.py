"""`epi score`: a backtest's scores beside those of other models, on the tasks that they share."""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from epi_cli.errors import InputError, listing
from epi_cli.hubs.backtests import BASELINE_FILE, OBSERVED_FILE
from epi_cli.hubs.files import hub_files, read_hub_file
from epi_cli.hubs.layout import read_hub, task_columns, titles_of
from epi_cli.hubs.scores import BASELINE, by_level, comparison, levels_of_samples, task_scores
from epi_cli.store.results import ScoreResults, write_results
from epi_cli.store.run import Run
from epi_cli.workflows.shared.job import Job
from epi_cli.workflows.shared.saved_fit import finished_run


def run_scoring(job: Job, others: Sequence[Path]) -> Run:
    """Score the backtest in `job` beside `others`: runs, hub files, or folders of those files."""
    run = job.fit
    if run is None or not run.has(OBSERVED_FILE):
        raise InputError(
            f"{run.folder if run else job.config.file} is no backtest with a hub's files.",
            "Give the folder of `epi predict --backtest`, for a config that has `predict.hub`.",
        )
    observed, ours = read_hub(run, OBSERVED_FILE), read_hub(run, "hub.csv")
    if not {"target", "horizon"} <= {*ours}:
        raise InputError(
            "only hub files with a target and a horizon in each row can be scored.",
            "The backtest's own scores are in its scores.csv.",
            place=str(run.folder / "hub.csv"),
        )
    forecasts, tasks, name = by_level(ours), observed[task_columns(ours)], run.manifest["name"]
    scores = {name: task_scores(forecasts, observed, ours)}
    job.progress.stage("Reading the other models' files")
    unscored = []
    for model, files in _files_by_model(others, set(tasks["reference_date"]), name).items():
        rows = pd.concat(read_hub_file(file, tasks, titles_of(run)) for file in files)
        quantiles = by_level(_without_repeats(rows, model))
        if len(rows) and not len(quantiles):
            quantiles = levels_of_samples(rows.drop(columns="place"), forecasts.columns)
        quantiles = quantiles.reindex(columns=forecasts.columns)
        if incomplete := int(quantiles.isna().any(axis=1).sum()):
            job.progress.warn(
                "tasks-incomplete",
                f"{incomplete} task(s) of {model} lack some quantile, and are left out.",
            )
        if falling := int((quantiles.diff(axis=1) < 0).any(axis=1).sum()):
            job.progress.warn(
                "quantiles-cross",
                f"In {falling} task(s) of {model}, a higher quantile is smaller. They are scored so.",
            )
        if negative := int((quantiles < 0).any(axis=1).sum()):
            job.progress.warn(
                "quantiles-negative",
                f"{negative} task(s) of {model} have negative quantiles, which count as 0 on logs.",
            )
        if len(found := task_scores(quantiles, observed, rows)):
            scores[model] = found
        elif not incomplete:
            unscored.append(model)
    if others and len(scores) == 1:
        first = ", ".join(f"{key} {value}" for key, value in tasks.iloc[0].items())
        raise InputError(
            "no other model has a whole forecast of any task that this run scored.",
            f"Its first task has {first}. Set `predict.hub` to the hub's own dates and names.",
        )
    if unscored:
        job.progress.warn("no-shared-task", f"{listing(unscored)} share(s) no task with this run.")
    baseline = by_level(read_hub(run, BASELINE_FILE)[ours.columns])
    table = comparison(scores, task_scores(baseline, observed))
    with job.running("score") as writer:
        job.write_config(writer, data=None)
        writer.write_table("comparison.csv", table)
        write_results(
            writer, ScoreResults(model=name, hub_scores=table.to_dict("records")), job.progress
        )
    return Run(writer.folder)


def _files_by_model(
    paths: Sequence[Path], rounds: set[str], run_name: str
) -> dict[str, list[Path]]:
    found: dict[str, list[Path]] = {}
    for path in paths:
        if Run(path).has("manifest.json"):
            model = finished_run(path, ()).manifest["name"]
            is_taken = model in (run_name, BASELINE, *found)
            found[f"{model} ({path})" if is_taken else model] = [path / "hub.csv"]
            continue
        for model, file in hub_files(path, rounds):
            files = found.setdefault(
                f"{model} (hub)" if model in (run_name, BASELINE) else model, []
            )
            if file not in files:
                files.append(file)
    return found


def _without_repeats(rows: pd.DataFrame, model: str) -> pd.DataFrame:
    """A model's quantiles, less their places. None may be there twice."""
    rows = rows.dropna(subset="output_type_id")
    rows = rows.assign(output_type_id=rows["output_type_id"].round(6))
    repeats = rows[rows.duplicated(list(rows.columns.drop(["value", "place"])))]
    if len(repeats):
        raise InputError(
            f"{model} has this quantile of this task twice.",
            "Remove one. If a further column tells them apart, keep only the rows that match the run.",
            place=repeats["place"].iloc[0],
        )
    return rows.drop(columns="place")
