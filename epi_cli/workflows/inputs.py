"""Getting a config's data, from wherever it says, and keeping them with the run."""

from dataclasses import dataclass, replace
from typing import Any

from epi_cli.data.dataset import Dataset, build_dataset, landmarks
from epi_cli.data.download import local_file
from epi_cli.data.readers import read_table
from epi_cli.data.sources import SOURCES, fetch, sha256_of
from epi_cli.errors import InputError
from epi_cli.model.structure import Model
from epi_cli.spec.config import at_key
from epi_cli.spec.schema import DataSpec, SyntheticSpec
from epi_cli.store.tables import data_table
from epi_cli.store.writer import RunWriter
from epi_cli.workflows.job import Job
from epi_cli.workflows.synthetic import Truth, draw_table


@dataclass(frozen=True)
class Inputs:
    dataset: Dataset
    provenance: dict[str, Any]
    truth: Truth | None = None


def load_inputs(
    job: Job, model: Model, solver: str, events: str | None = None, counts: bool = False
) -> Inputs:
    """`events` names a series of exact times, if any. `counts` asks for every transition's count."""
    spec = job.config.spec.data
    if spec is None:
        raise InputError(
            "there are no data to fit.",
            "Add, for example, `data: {path: cases.csv}` or `data: {simulate: true}`.",
            key=("data",),
        )
    provenance: dict[str, Any] = {
        "config": spec.model_dump(mode="json", by_alias=True, exclude_defaults=True)
    }
    if spec.simulate is not False:
        if spec.interval not in (None, model.timeline.step):
            raise InputError(
                "simulated data have one row per output time, which covers the time since the last.",
                "Remove this, and set `time.step` to the days that a row should cover.",
                key=("data", "interval"),
            )
        settings = SyntheticSpec() if spec.simulate is True else spec.simulate
        table, observable, truth = draw_table(job, settings, solver, counts)
        spec = spec.model_copy(update={"time": table.header[0], "decimal": "."})
        observable = [events] if events else observable
        dataset = build_dataset(table, spec, model.timeline, observable, job.progress, events)
        return Inputs(dataset, provenance, truth)

    observable = list(model.observations or model.compartments + model.transition_names)
    observable = [events] if events else list(model.transition_names) if counts else observable
    with at_key("data", "source" if spec.source else "path"):
        given = job.config.path_at(("data", "path"))
        if spec.source is not None:
            given, source = fetch(spec.source, job.progress), SOURCES[spec.source]
            provenance |= {"credit": source.credit, "licence": source.licence}
        with local_file(spec.path or "", given, job.progress) as path:
            table = read_table(path, landmarks(spec, observable), spec.encoding, spec.sheet)
            table = replace(table, origin=table.origin if path == given else str(spec.path))
            provenance |= {"file": table.origin, "sha256": sha256_of(path)}
    return Inputs(
        build_dataset(table, spec, model.timeline, observable, job.progress, events), provenance
    )


def save_inputs(writer: RunWriter, inputs: Inputs, model: Model) -> DataSpec:
    """Write `data.csv` and any truth. Return the `data` section that reads the former back."""
    table = data_table(inputs.dataset, model.timeline)
    writer.write_table("data.csv", table)
    if inputs.truth is not None:
        writer.write_table("truth.csv", inputs.truth.trajectories)
    used = {"series_sha256": sha256_of(writer.folder / "data.csv")}
    truth = {"truth": inputs.truth.values} if inputs.truth else {}
    writer.save_manifest(data=inputs.provenance | used | truth)
    return DataSpec.model_validate(
        {
            "path": "data.csv",
            "time": table.columns[0],
            "series": {name: name for name in inputs.dataset.series},
            "interval": inputs.dataset.interval,
            "lookahead": inputs.dataset.lookahead,
            "decimal": ".",
        }
    )
