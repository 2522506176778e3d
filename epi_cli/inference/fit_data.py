"""Getting a config's data, from wherever it says, and keeping them with the run."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from datetime import date, datetime, timedelta
from functools import partial
from typing import Any

from epi_cli.arrays import first_flagged
from epi_cli.data.dataset import Dataset
from epi_cli.data.request import Needs, Request
from epi_cli.data.series.build import build_dataset, joined, landmarks
from epi_cli.data.series.targets import dataset_by_target
from epi_cli.data.strata.grouping import label_columns
from epi_cli.data.strata.shares import without_empty_wholes
from epi_cli.data.strata.splitting import build_stratified
from epi_cli.data.tables.origins import opened
from epi_cli.data.tables.readers import read_table
from epi_cli.data.tables.sources import sha256_of
from epi_cli.data.tables.table import Table
from epi_cli.errors import EpiError, InputError, Key, listing
from epi_cli.execution import Execution
from epi_cli.findings import Finding
from epi_cli.inference.synthetic import Truth, draw_table, series_by_stratum
from epi_cli.likelihoods.parts.observations import uses_counts
from epi_cli.model.names import undefined
from epi_cli.model.structure import Model
from epi_cli.progress import Progress
from epi_cli.spec.config import Config, at_key
from epi_cli.spec.dimensions import Dims, base_name, by_base_name, dimension_names
from epi_cli.spec.document import Attachment
from epi_cli.spec.fields import as_list
from epi_cli.spec.schema.data import DataSpec, SyntheticSpec
from epi_cli.spec.timeline import Timeline
from epi_cli.store.run import Run
from epi_cli.store.saved_data import REPORTS, data_file, reports_file
from epi_cli.store.writer import RunWriter


@dataclass(frozen=True)
class FitData:
    dataset: Dataset
    provenance: dict[str, Any]
    """Where the data came from, for the manifest."""
    truth: Truth | None = None
    """What synthetic data were drawn from."""
    series_dims: dict[str, Dims] = field(default_factory=dict)
    """The dimensions of each series, whether or not it is fitted."""
    findings: list[Finding] = field(default_factory=list)
    """What was found in reading them."""
    wholes: list[tuple[str, ...]] = field(default_factory=list)
    """The series that are parts of one whole, for each such whole."""


def needs_of(model: Model, events: str | None = None, counts: bool = False) -> Needs:
    """The series that a model needs of its data.

    `events` names a series of exact times, if any. `counts` asks for every transition's count.
    """
    transitions, observed = frozenset(model.transition_names), model.observations
    if events:
        return Needs([events], events=events)
    if counts:
        return Needs(list(model.transition_names), counted=transitions, whole=transitions)
    if not observed:
        sums = [] if model.strata else list(model.spec.model.parts)
        counted = transitions | {name for name in sums if model.copies.of(name)[0] in transitions}
        return Needs([*model.compartments, *model.transition_names, *sums], counted=counted)
    return Needs(
        [*observed, *model.covariates],
        counted=frozenset(name for name, noise in observed.items() if uses_counts(model, noise)),
        whole=frozenset(name for name, noise in observed.items() if noise.family.is_discrete),
        covariates=frozenset(model.covariates),
        shares=model.share_series,
    )


def load_data(
    config: Config,
    model: Model,
    solver: str,
    execution: Execution,
    *,
    events: str | None = None,
    counts: bool = False,
) -> FitData:
    """The config's data. `solver` draws synthetic ones. `events` and `counts` are as in `needs_of`."""
    spec, progress = config.spec, execution.progress
    earlier = len(progress.findings)
    needs = needs_of(model, events, counts)
    if not spec.tables:
        raise InputError(
            "there are no data to fit.",
            "Add, for example, `data: {path: cases.csv}` or `data: {simulate: true}`.",
            key=("data",),
        )
    if isinstance(spec.data, DataSpec) and spec.data.simulate is not False:
        if model.wholes:
            raise InputError(
                f"{base_name(model.wholes[0].name)} cannot be simulated, since its totals come from "
                f"the data.",
                "Give a file. `epi diagnose --calibrate` simulates data with the totals that a file has.",
                key=("data", "simulate"),
            )
        request = Request(spec=spec.data, timeline=model.timeline, needs=needs, progress=progress)
        return _simulated(config, request, solver, counts, execution)
    datasets, origins, series_dims, screened = [], [], dict[str, Dims](), set[str]()
    unlabelled = needs.without_labels()
    for key, table_spec in spec.tables.items():
        with _in_table(key):
            table, origin = _read(config, key, table_spec, unlabelled, progress)
            request = Request(
                spec=table_spec, timeline=model.timeline, needs=unlabelled, progress=progress
            )
            build = partial(_dataset, model=model)
            part = (
                dataset_by_target(table, request, spec.predict.target_names, build)
                if table_spec.target
                else build(table, request)
            )
        datasets.append(part)
        dims = tuple(label_columns(table_spec.by, model.strata.dimensions))
        series_dims |= dict.fromkeys(by_base_name(part.observations), dims)
        origins.append(origin)
        # A run's own config says `auto` if its fit was screened.
        if table_spec.ignore == "auto" or (table_spec.ignore is None and not config.is_of_a_run):
            screened |= by_base_name(part.observations).keys()
    dataset = replace(joined(datasets, needs, model.timeline), screened=frozenset(screened))
    for name in model.covariates:
        if name not in dataset.observations:
            with at_key("observe"):
                raise undefined(base_name(name), model.spec)
    provenance = {"tables": origins} if isinstance(spec.data, list) else origins[0]
    wholes = [whole.members for whole in model.wholes if whole.members[0] in dataset.observations]
    dataset = without_empty_wholes(dataset, wholes)
    _refuse_unusable_shares(dataset, wholes)
    return FitData(
        dataset,
        provenance,
        series_dims=series_dims,
        findings=progress.findings[earlier:],
        wholes=wholes,
    )


def _refuse_unusable_shares(dataset: Dataset, wholes: list[tuple[str, ...]]) -> None:
    for series, members in by_base_name(name for whole in wholes for name in whole).items():
        strata = [dataset.observations[name] for name in members]
        if not any(len(rows.ends) for rows in strata):
            raise InputError(
                "every count is 0 or missing.",
                "Check `time`, `data.from` and the column.",
                key=("observe", series),
            )
        for rows in strata:
            if (row := first_flagged(rows.is_censored)) is not None:
                raise InputError(
                    f"{series} is a range here, and shares need exact counts.",
                    "Give the count. Or leave the cell empty: the other labels are then scored "
                    "among themselves.",
                    place=rows.places[row],
                )


def with_warnings_of(fit: Run | None, data: FitData, progress: Progress) -> FitData:
    """Repeat what a finished fit warned of in reading its data, and keep that with these data.

    A run's own copy of its data has its periods written out, so what was ambiguous no longer shows.
    """
    earlier = list(map(Finding.restore, fit.manifest["data"]["findings"])) if fit else []
    progress.report(*earlier)
    return replace(data, findings=list(dict.fromkeys([*earlier, *data.findings])))


@contextmanager
def _in_table(key: Key) -> Iterator[None]:
    """Errors name keys under `data`. In a list of tables, add which table is meant."""
    try:
        yield
    except EpiError as error:
        if error.key[:1] == ("data",):
            error.key = (*key, *error.key[1:])
        raise


def _as_written(spec: DataSpec) -> dict[str, Any]:
    return {"config": spec.model_dump(mode="json", by_alias=True, exclude_defaults=True)}


def _read(
    config: Config, key: Key, spec: DataSpec, needs: Needs, progress: Progress
) -> tuple[Table, dict[str, Any]]:
    """A table, and where it came from."""
    if spec.simulate is not False:
        raise InputError(
            "simulated data cannot be one of several tables.",
            "Write `data: {simulate: true}`, which gives every series.",
            key=("data", "simulate"),
        )
    given = config.table_at((*key, "path"))
    with opened(spec.source, spec.path, given, progress) as (path, provenance):
        table = read_table(path, landmarks(spec, needs), spec.encoding, spec.sheet)
        if not spec.source and path != given:
            table = replace(table, origin=str(spec.path))
        if path.name in ("data.csv", REPORTS) and Run(path.parent).has("manifest.json"):
            _refuse_other_clock(table, spec, Timeline.of(config.spec.time))
            in_words = Run(path.parent).data_in_words
        else:
            in_words = _in_words(
                spec, "a DataFrame" if isinstance(given, Attachment) else path.name
            )
    return table, _as_written(spec) | provenance | {"file": table.origin, "in_words": in_words}


def _in_words(spec: DataSpec, file_name: str) -> str:
    """Which file, rows and columns a table's series are from. It goes with all runs made from a fit."""
    words = spec.source or file_name
    if chosen := [f"{column} is {listing(as_list(kept))}" for column, kept in spec.where.items()]:
        words += f", where {' and '.join(chosen)}"
    if renamed := [f"{name} is {text}" for name, text in spec.series.items() if name != text]:
        words += f" ({listing(renamed)})"
    return words


def _refuse_other_clock(table: Table, spec: DataSpec, timeline: Timeline) -> None:
    """A run's own copy of its data counts days from its start, so another start would move every row."""
    at = 1 if table.header[0].startswith("series") and spec.as_of else 0
    if spec.time_columns != table.header[at : at + 1] or not isinstance(timeline.start, date):
        return
    days, dates = (table.cells(name) for name in table.header[at : at + 2])
    if not len(table) or not dates[0] or spec.date_format:
        return
    day = float(days[0]) * timeline.unit_days
    day = day if timeline.unit == "day" else round(day)
    start = (datetime.fromisoformat(dates[0]) - timedelta(day - 1e-4)).date()
    if start != timeline.start:
        raise InputError(
            f"{table.origin} is a run's own copy of its data, and counts {timeline.unit}s from {start}.",
            "Keep that start, and leave rows out with `data.from`; or start from the original config.",
            key=("time", "start"),
        )


def _dataset(table: Table, request: Request, model: Model) -> Dataset:
    """One table's series. Each must have the dimensions that the model gives it."""
    columns = label_columns(request.spec.by, model.strata.dimensions)
    dataset = (
        build_stratified(table, request, columns) if columns else build_dataset(table, request)
    )
    used = by_base_name([*model.observations, *model.covariates])
    for name in by_base_name(dataset.observations).keys() & used:
        dims = model.strata.series.get(name, ())
        if left := [dim for dim in dims if dim not in columns]:
            names = ", ".join(dim.name for dim in left)
            raise InputError(
                f"this differs by {dimension_names(left)}, but the data's {name} does not.",
                f"Add it up inside the distribution, with sum(..., {names}). If the file has a row for "
                f"each stratum, name the column of labels: `data.by: {{{left[0].name}: COLUMN}}`.",
                key=("observe", name) if name in by_base_name(model.observations) else ("observe",),
            )
        if lacking := [dim for dim in columns if dim not in dims]:
            raise InputError(
                f"the data have {name} by {dimension_names(lacking)}, but this is the same for all of "
                "them.",
                "Leave that dimension in the expression. To fit the total, take it out of `data.by` and "
                "set `data.sum_rows: true`.",
                key=("observe", name) if name in by_base_name(model.observations) else ("observe",),
            )
    return dataset


def _simulated(
    config: Config, request: Request, solver: str, counts: bool, execution: Execution
) -> FitData:
    spec, step = request.spec, request.timeline.step
    if spec.interval not in (None, step, "week" if step == 7 else None):
        raise InputError(
            "simulated data have one row per output time, which covers the time since the last.",
            "Remove this, and set `time.step` to the days that a row should cover.",
            key=("data", "interval"),
        )
    settings = spec.simulate if isinstance(spec.simulate, SyntheticSpec) else SyntheticSpec()
    table, names, truth = draw_table(config, settings, solver, counts, execution)
    series, series_dims = series_by_stratum(spec.series, truth.strata)
    reading = {
        "time": table.header[0],
        "decimal": ".",
        "interval": step,
        "dated_by": "end",
        "series": series,
    }
    needs = request.needs if request.needs.events else replace(request.needs, names=names)
    request = replace(request, spec=spec.model_copy(update=reading), needs=needs)
    return FitData(build_dataset(table, request), _as_written(spec), truth, series_dims)


def save_data(writer: RunWriter, data: FitData, model: Model) -> DataSpec | list[DataSpec]:
    """Write `data.csv`, and any reports and truth. Return the `data` section that reads them back."""
    strata = replace(model.strata, series=data.series_dims)
    table, spec = data_file(data.dataset, model.timeline, strata)
    writer.write_table("data.csv", table)
    if (reports := reports_file(data.dataset, model.timeline, strata)) is not None:
        writer.write_table(REPORTS, reports)
    record = data.provenance | {"series_sha256": sha256_of(writer.folder / "data.csv")}
    record["findings"] = [finding.record() for finding in data.findings]
    if data.truth is not None:
        writer.write_table("truth.csv", data.truth.trajectories)
        record["truth"] = data.truth.values
    writer.save_manifest(data=record)
    return spec
