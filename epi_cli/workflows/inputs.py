"""Getting a config's data, from wherever it says, and keeping them with the run."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

from epi_cli.data.build import build_dataset, joined, landmarks
from epi_cli.data.dataset import Dataset
from epi_cli.data.download import local_file
from epi_cli.data.readers import read_table
from epi_cli.data.request import Needs, Request
from epi_cli.data.sources import SOURCES, fetch, sha256_of
from epi_cli.data.table import Table
from epi_cli.errors import EpiError, InputError, Key
from epi_cli.likelihoods.observations import uses_counts
from epi_cli.model.names import undefined
from epi_cli.model.structure import Model
from epi_cli.spec.config import at_key
from epi_cli.spec.schema import DataSpec, SyntheticSpec
from epi_cli.store.saved_data import data_file
from epi_cli.store.writer import RunWriter
from epi_cli.workflows.job import Job
from epi_cli.workflows.synthetic import Truth, draw_table


@dataclass(frozen=True)
class Inputs:
    dataset: Dataset
    provenance: dict[str, Any]
    truth: Truth | None = None


def needs_of(model: Model, events: str | None = None, counts: bool = False) -> Needs:
    """`events` names a series of exact times, if any. `counts` asks for every transition's count."""
    transitions, observed = frozenset(model.transition_names), model.observations
    if events:
        return Needs([events], events=events)
    if counts:
        return Needs(list(model.transition_names), counted=transitions, whole=transitions)
    if not observed:
        return Needs(list(model.compartments + model.transition_names), counted=transitions)
    return Needs(
        [*observed, *model.covariates],
        counted=frozenset(name for name, own in observed.items() if uses_counts(model, own)),
        whole=frozenset(name for name, own in observed.items() if own.family.is_discrete),
        covariates=frozenset(model.covariates),
    )


def load_inputs(
    job: Job, model: Model, solver: str, events: str | None = None, counts: bool = False
) -> Inputs:
    """The config's data. `solver` draws synthetic ones; the other arguments are those of `needs_of`."""
    spec, needs = job.config.spec, needs_of(model, events, counts)
    if not spec.tables:
        raise InputError(
            "there are no data to fit.",
            "Add, for example, `data: {path: cases.csv}` or `data: {simulate: true}`.",
            key=("data",),
        )
    if isinstance(spec.data, DataSpec) and spec.data.simulate is not False:
        return _simulated(
            job, Request(spec.data, model.timeline, needs, job.progress), solver, counts
        )
    datasets, origins = [], []
    for key, table_spec in spec.tables.items():
        with _in_table(key):
            table, origin = _read(job, key, table_spec, needs)
            datasets.append(
                build_dataset(table, Request(table_spec, model.timeline, needs, job.progress))
            )
        origins.append(origin)
    dataset = joined(datasets, needs, model.timeline)
    for name in model.covariates:
        if name not in dataset.observations:
            with at_key("observe"):
                raise undefined(name, spec)
    # A run's own copy of its data has its periods written out, so what was in doubt no longer shows.
    earlier_doubts = job.fit.manifest.get("data", {}).get("doubts", []) if job.fit else []
    for doubt in earlier_doubts:
        job.progress.warn(doubt)
    provenance = {"tables": origins} if isinstance(spec.data, list) else origins[0]
    return Inputs(replace(dataset, doubts=[*earlier_doubts, *dataset.doubts]), provenance)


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


def _read(job: Job, key: Key, spec: DataSpec, needs: Needs) -> tuple[Table, dict[str, Any]]:
    """A table, and where it came from."""
    if spec.simulate is not False:
        raise InputError(
            "simulated data cannot be one of several tables.",
            "Write `data: {simulate: true}`, which gives every series.",
            key=("data", "simulate"),
        )
    provenance = _as_written(spec)
    with at_key("data", "source" if spec.source else "path"):
        given = job.config.path_at((*key, "path"))
        if spec.source is not None:
            given, source = fetch(spec.source, job.progress), SOURCES[spec.source]
            provenance |= {"credit": source.credit, "licence": source.licence}
        with local_file(spec.path or "", given, job.progress) as path:
            table = read_table(path, landmarks(spec, needs), spec.encoding, spec.sheet)
            table = replace(table, origin=table.origin if path == given else str(spec.path))
            return table, provenance | {"file": table.origin, "sha256": sha256_of(path)}


def _simulated(job: Job, request: Request, solver: str, counts: bool) -> Inputs:
    spec, step = request.spec, request.timeline.step
    if spec.interval not in (None, step, "week" if step == 7 else None):
        raise InputError(
            "simulated data have one row per output time, which covers the time since the last.",
            "Remove this, and set `time.step` to the days that a row should cover.",
            key=("data", "interval"),
        )
    settings = spec.simulate if isinstance(spec.simulate, SyntheticSpec) else SyntheticSpec()
    table, names, truth = draw_table(job, settings, solver, counts)
    reading = {"time": table.header[0], "decimal": ".", "interval": step, "dated_by": "end"}
    needs = request.needs if request.needs.events else replace(request.needs, names=names)
    request = replace(request, spec=spec.model_copy(update=reading), needs=needs)
    return Inputs(build_dataset(table, request), _as_written(spec), truth)


def save_inputs(writer: RunWriter, inputs: Inputs, model: Model) -> DataSpec:
    """Write `data.csv` and any truth. Return the `data` section that reads the former back."""
    table, spec = data_file(inputs.dataset, model.timeline)
    writer.write_table("data.csv", table)
    record = inputs.provenance | {"series_sha256": sha256_of(writer.folder / "data.csv")}
    if inputs.dataset.doubts:
        record["doubts"] = list(dict.fromkeys(inputs.dataset.doubts))
    if inputs.truth is not None:
        writer.write_table("truth.csv", inputs.truth.trajectories)
        record["truth"] = inputs.truth.values
    writer.save_manifest(data=record)
    return spec
