"""`epi combine`: one forecast from several, by averaging their quantiles."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import date
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from epi_cli.analysis.ensembles import averaged, weights_from_scores
from epi_cli.analysis.scores import log_score
from epi_cli.arrays import Floats
from epi_cli.errors import InputError, listing
from epi_cli.findings import Severity, with_severity
from epi_cli.forecasting.scores import scored_rows, scores_by_kind, write_scores
from epi_cli.forecasting.tables import QUANTILE_COLUMNS
from epi_cli.hubs.backtests import BASELINE_FILE, OBSERVED_FILE, HubTables, write_scored_hub
from epi_cli.hubs.combining import combined_rows
from epi_cli.hubs.layout import is_withheld
from epi_cli.hubs.submission import saved_format
from epi_cli.model.changes import BASE_SCENARIO
from epi_cli.progress import Progress
from epi_cli.spec.config import Overrides
from epi_cli.spec.dimensions import Dimension, Strata, by_base_name
from epi_cli.spec.document import Entry
from epi_cli.spec.schema.predict import check_model_name
from epi_cli.spec.timeline import Timeline
from epi_cli.store.results import BacktestResults, ForecastResults, write_results
from epi_cli.store.run import Run
from epi_cli.store.tables import with_labels
from epi_cli.store.writer import RunWriter
from epi_cli.workflows.comparing.members import Member, members_of
from epi_cli.workflows.forecasting.backtest import run_backtest
from epi_cli.workflows.forecasting.predict import run_prediction
from epi_cli.workflows.shared.job import Job
from epi_cli.workflows.shared.saved_inputs import saved_input_files

_TASK = ["series", "origin", "time", "days", "kind"]
"""The columns of `quantiles.csv` that say what a row is a forecast of."""
_SHOWN = {"q05": "q0.05", "q25": "q0.25", "median": "q0.5", "q75": "q0.75", "q95": "q0.95"}


def run_combination(
    job: Job,
    others: Sequence[Path | Entry],
    overrides: Overrides,
    *,
    backtest: bool,
    is_weighted: bool,
    model: str | None,
) -> Run:
    """Combine the forecasts of `job` and `others`. Configs are first run inside the new folder."""
    if not others:
        raise InputError("there is only one forecast to combine.", "Give at least two.")
    if model is not None:
        check_model_name(model)
    jobs = [job]
    for source in others:
        other = Job.load(source, overrides, jobs=job.jobs, progress=job.progress, takes_runs=True)
        is_seeded = other.config.spec.seed is not None and job.config.spec.seed in (None, job.seed)
        jobs.append(
            replace(other, executor=job.executor, seed=other.seed if is_seeded else job.seed)
        )
    if overrides and all(map(_has_forecast, jobs)):
        job.progress.warn("no-effect", "--set has no effect on forecasts that are already made.")
    with job.running("combine", name=model or "combined") as writer:
        runs = [
            _forecast_of(member, writer, index, backtest) for index, member in enumerate(jobs, 1)
        ]
        job.progress.stage("Combining")
        _combine(writer, members_of(runs), is_weighted, model, job.progress)
    return Run(writer.folder)


def _has_forecast(job: Job) -> bool:
    return job.fit is not None and job.fit.manifest["command"] != "fit"


def _forecast_of(job: Job, writer: RunWriter, index: int, backtest: bool) -> Run:
    if job.fit and job.fit.manifest["command"] == "sweep":
        raise InputError(
            f"{job.fit.folder} holds a sweep.",
            f"Give the folders of its tasks: {job.fit.folder}/tasks/*.",
        )
    if job.fit and _has_forecast(job):
        return job.fit
    member = replace(job, out=writer.folder / f"member{index}", plots=False)
    return run_backtest(member) if backtest else run_prediction(member)


def _combine(
    writer: RunWriter,
    members: list[Member],
    is_weighted: bool,
    model: str | None,
    progress: Progress,
) -> None:
    """Write the combined forecast, with the clock, data and baseline of the first member's newest run."""
    lead = members[0].runs[-1]
    clock, strata = lead.timeline, _strata_of(lead)
    tables = [member.table("quantiles.csv", clock) for member in members]
    _refuse_unlike_strata(members, tables)
    rows, quantiles = _shared(members, tables, _TASK, QUANTILE_COLUMNS, progress)
    origins, known = np.unique(rows["origin"]), members[0].table("known.csv", clock)
    weights = pd.DataFrame(
        1 / len(members), index=origins, columns=[member.name for member in members]
    )
    if is_weighted:
        weights[:] = np.array([_earlier_weights(rows, quantiles, known, day) for day in origins])
        if len(origins) == 1:
            progress.warn(
                "equal-weights",
                "There is no earlier origin to learn weights from, so they are equal. Give each "
                "member's backtest, or its earlier forecasts, as well.",
            )
    rows[QUANTILE_COLUMNS] = averaged(quantiles, weights.loc[rows["origin"]].to_numpy().T)

    for file in ["config.yaml", "data.csv", "reports.csv", *saved_input_files(lead)]:
        if lead.has(file):
            writer.copy(lead.folder / file, file)
    writer.write_table("quantiles.csv", with_labels(rows, "series", strata))
    writer.write_table("known.csv", with_labels(known, "series", strata))
    writer.write_table("forecast.csv", _forecast_table(rows, clock, strata))
    writer.write_table("weights.csv", _weight_table(weights, clock))
    if len(scored := _scored(members, rows, clock)):
        write_scores(writer, scored, strata)
    is_backtest = lead.is_backtest and len(scored)
    # Whatever is wrong with a member is wrong with the combination.
    findings = [
        finding.prefixed(member.name)
        for member in members
        for run in member.runs
        for finding in run.findings
    ]
    common: dict[str, Any] = {
        "verdict": "Not every member's fit went well."
        if with_severity(findings, Severity.FAILURE)
        else "",
        "findings": findings,
        "series": _series_in(lead, rows),
        "members": list(weights.columns),
        **scores_by_kind(scored, ["series"] if is_backtest else ["series", "origin"], strata),
        **_write_hub(writer, members, weights, clock, model, progress),
    }
    if is_backtest:
        days = [clock.moment(day - clock.origin) for day in origins]
        write_results(writer, BacktestResults(origins=days, **common), progress)
    else:
        newest = {_label(origins[-1], clock): {"scenario": BASE_SCENARIO, "origin": origins[-1]}}
        write_results(writer, ForecastResults(forecasts=newest, **common), progress)


def _refuse_unlike_strata(members: list[Member], tables: list[pd.DataFrame]) -> None:
    """Refuse members whose totals of a series add up different strata."""
    first, *others = (by_base_name(table["series"].unique()) for table in tables)
    for member, other in zip(members[1:], others, strict=True):
        for name in first.keys() & other.keys():
            ours, theirs = set(first[name]) - {name}, set(other[name]) - {name}
            if ours and theirs and ours != theirs:
                raise InputError(
                    f"only one of {members[0].name} and {member.name} forecasts "
                    f"{listing(sorted(ours ^ theirs), 4)}, so their totals are of different things.",
                    "Give both the same labels under `dimensions`.",
                )


def _shared(
    members: list[Member],
    tables: list[pd.DataFrame],
    keys: list[str],
    values: list[str],
    progress: Progress,
) -> tuple[pd.DataFrame, Floats]:
    """The first table's rows that all have, and their values (members, rows, values)."""
    indexed = [table.dropna(subset=values).set_index(keys) for table in tables]
    shared = indexed[0].index
    for table in indexed[1:]:
        shared = shared[shared.isin(table.index)]
    if not len(shared):
        raise InputError(
            "these forecasts have no value in common.",
            "They must have the same origin, and series of the same name, strata and periods.",
        )
    for member, table in zip(members, indexed, strict=True):
        if len(left := table.index.difference(shared, sort=False)):
            example = ", ".join(f"{key} {value}" for key, value in zip(keys, left[0], strict=True))
            progress.warn(
                "members-differ",
                f"Only what every member forecasts is combined. That leaves out {len(left)} row(s) of "
                f"{member.name}, such as: {example}.",
            )
    quantiles = np.array([table.loc[shared, values].to_numpy(float) for table in indexed])
    return indexed[0].loc[shared].reset_index()[tables[0].columns], quantiles


def _earlier_weights(
    rows: pd.DataFrame, quantiles: Floats, known: pd.DataFrame, origin: float
) -> Floats:
    """The weights at one origin: from earlier origins' forecasts, against the values as then known."""
    values = known[known["origin"] == origin].set_index(["series", "time"])["value"]
    observed = values.reindex(pd.MultiIndex.from_frame(rows[["series", "time"]])).to_numpy()
    is_past = ((rows["origin"] < origin) & (rows["kind"] == "forecast")).to_numpy() & ~np.isnan(
        observed
    )
    return weights_from_scores(log_score(observed[is_past], quantiles[:, is_past]))


def _strata_of(run: Run) -> Strata:
    """A run's dimensions, and those of each series that it forecasts."""
    written = run.spec.dimensions.items()
    dims = [
        Dimension(rank, name, tuple(map(str, labels)))
        for rank, (name, labels) in enumerate(written)
    ]
    by_series = run.table("quantiles.csv").groupby("series")
    series = {
        str(name): tuple(dim for dim in dims if (rows[dim.name] != "").any())
        for name, rows in by_series
    }
    return Strata(dimensions=tuple(dims), series=series)


def _series_in(lead: Run, rows: pd.DataFrame) -> list[str]:
    shared = set(rows["series"].str.partition("[")[0])
    return [name for name in lead.results["series"] if name in shared]


def _label(origin: float, clock: Timeline) -> str:
    return f"{BASE_SCENARIO}@{clock.moment(origin - clock.origin)}"


def _forecast_table(rows: pd.DataFrame, clock: Timeline, strata: Strata) -> pd.DataFrame:
    """The rows of `forecast.csv`. Quantiles alone give no mean or sd."""
    ahead = rows[rows["kind"] == "forecast"]
    columns = {
        "scenario": ahead["origin"].map(lambda origin: _label(origin, clock)),
        "time": ahead["time"],
        "date": ahead["date"],
        "variable": ahead["series"],
        "mean": np.nan,
        "sd": np.nan,
    }
    table = pd.DataFrame(columns | {name: ahead[column] for name, column in _SHOWN.items()})
    return with_labels(table, "variable", strata)


def _weight_table(weights: pd.DataFrame, clock: Timeline) -> pd.DataFrame:
    table = weights.reset_index(drop=True).melt(var_name="member", value_name="weight")
    origins = np.tile(weights.index.to_numpy(), len(weights.columns))
    table.insert(0, "date", clock.dates(origins - clock.origin))
    table.insert(0, "origin", origins)
    return table.sort_values("origin", kind="stable")


def _scored(members: list[Member], rows: pd.DataFrame, clock: Timeline) -> pd.DataFrame:
    """The rows of `scored.csv`, against the values and the baseline that the first member had."""
    keys = ["series", "origin", "time", "kind"]
    first, *others = (member.table("scored.csv", clock) for member in members)
    if not len(first):
        return first
    first = first.assign(kind=first["kind"].fillna("forecast") if "kind" in first else "forecast")
    for member, other in zip(members[1:], others, strict=True):
        both = first.merge(other, on=keys[:3]) if len(other) else pd.DataFrame()
        if len(both) and len(unlike := both[~np.isclose(both["observed_x"], both["observed_y"])]):
            row = unlike.iloc[0]
            raise InputError(
                f"{members[0].name} and {member.name} forecast different data: {row['series']} on "
                f"{clock.moment(row['time'] - clock.origin)} is {row['observed_x']:g} in one and "
                f"{row['observed_y']:g} in the other.",
                "Combine forecasts of the same series, made from the same file.",
            )
    both = rows.merge(first[[*keys, "observed", "baseline_wis", "baseline_log_wis"]], on=keys)
    return scored_rows(
        both[["series", "origin", "horizon", "time", "date", "observed"]],
        both[QUANTILE_COLUMNS].to_numpy(),
        both["baseline_wis"].to_numpy(),
        both["baseline_log_wis"].to_numpy(),
    ).assign(kind=both["kind"])


def _write_hub(
    writer: RunWriter,
    members: list[Member],
    weights: pd.DataFrame,
    clock: Timeline,
    model: str | None,
    progress: Progress,
) -> dict[str, Any]:
    """Combine the hub files. A round has the weights of the last origin up to its reference date."""
    tables = [member.hub_table("hub.csv") for member in members]
    if lacking := [
        member.name for member, table in zip(members, tables, strict=True) if not len(table)
    ]:
        if model or len(lacking) < len(members):
            progress.warn(
                "no-submission",
                f"There is no hub.csv, since {listing(lacking)} has none. Set `predict.hub`.",
            )
        return {}
    keys = list(tables[0].columns.drop("value"))
    if any(set(table.columns) != set(tables[0].columns) for table in tables):
        raise InputError(
            "the members' hub files have different columns.", "Give them one `predict.hub`."
        )
    try:
        rows, quantiles = _shared(members, tables, keys, ["value"], progress)
    except InputError:
        progress.warn(
            "no-submission",
            "There is no hub.csv, since the members' share no row. Give them one `predict.hub.location`, "
            "and the same targets.",
        )
        return {}
    days = rows["reference_date"].map(cache(lambda day: clock.day(date.fromisoformat(day))))
    at = np.maximum(np.searchsorted(weights.index, days, "right") - 1, 0)
    table = combined_rows(rows, quantiles[..., 0], weights.to_numpy()[at].T)
    refused = [member.name for member in members if any(map(is_withheld, member.runs))]
    if model and refused:
        progress.warn(
            "no-submission",
            f"There is no file to submit, since that of {listing(refused)} was withheld.",
        )
        model = None
    references = (members[0].hub_table(file) for file in (BASELINE_FILE, OBSERVED_FILE))
    form = saved_format(members[0].runs[-1])
    return write_scored_hub(writer, HubTables(table, *references), model, "combined", form)
