"""Keeping a config's inputs with its run, so that the run folder needs no other file."""

from contextlib import suppress
from typing import Any

import numpy as np

from epi_cli.data.hub_tasks import read_tasks
from epi_cli.data.inputs.reading import read_inputs
from epi_cli.data.inputs.records import File, Inputs
from epi_cli.errors import InputError
from epi_cli.lazy import pd
from epi_cli.spec.config import Config
from epi_cli.spec.schema.predict import HubSpec
from epi_cli.store.run import Run
from epi_cli.store.writer import RunWriter, file_safe

FOLDER = "inputs"
MAX_TABULATED_LABELS = 300


def save_inputs(writer: RunWriter, config: Config, scenarios: dict[str, Any]) -> dict[str, Any]:
    """Copy each input's file into the run, and return the sections of a config that read the copies."""
    inputs = read_inputs(config)
    if not (inputs.dimensions or inputs.by_name):
        return {}
    copies: dict[bytes, str] = {}

    def copy_of(name: str, file: File) -> str:
        if file.content not in copies:
            suffixes = "".join(f".{file_safe(part)}" for part in file.name.split(".")[1:][-2:])
            copies[file.content] = f"{FOLDER}/{len(copies) + 1}-{file_safe(name)}{suffixes}"
            writer.write_bytes(copies[file.content], file.content)
        return copies[file.content]

    def paths_of(given: Inputs) -> dict[str, str]:
        return {name: copy_of(name, given.files["inputs", name]) for name in given.by_name}

    def origin(variation: Config, name: str) -> object:
        written = variation.spec.inputs.get(name)
        return written and (
            written.source,
            written.path,
            variation.path_at(("inputs", name, "path")),
        )

    specs = {
        name: config.spec.inputs[name].model_copy(update={"source": None, "path": path})
        for name, path in paths_of(inputs).items()
    }
    scenarios = dict(scenarios)
    for name, changes in scenarios.items():
        if any(key.partition(".")[0] == "inputs" for key in changes):
            with suppress(InputError):  # The commands that use the scenario will say what is wrong.
                scenario = config.overridden(("scenarios", name))
                last = {
                    f"inputs.{input_name}.path": path
                    for input_name, path in paths_of(read_inputs(scenario)).items()
                    if origin(scenario, input_name) != origin(config, input_name)
                }
                scenarios[name] = {k: v for k, v in changes.items() if k not in last} | last
    writer.save_manifest(inputs={name: inputs.files["inputs", name].provenance for name in specs})
    _write_matrices(writer, inputs)
    dimensions = {dim.name: list(dim.labels) for dim in inputs.dimensions}
    return {"dimensions": dimensions, "inputs": specs, "scenarios": scenarios}


def saved_input_files(run: Run) -> list[str]:
    """The copies of inputs that a run holds, by their paths within its folder."""
    return [f"{FOLDER}/{path.name}" for path in sorted((run.folder / FOLDER).glob("*"))]


def save_tasks(writer: RunWriter, config: Config) -> dict[str, Any]:
    """Copy any hub's tasks.json into the run, and return the section of a config that reads the copy."""
    predict, tasks = config.spec.predict, read_tasks(config)
    if tasks is None or not isinstance(predict.hub, HubSpec):
        return {}
    writer.write_bytes(f"{FOLDER}/tasks.json", tasks.content)
    hub = predict.hub.model_copy(update={"tasks": f"{FOLDER}/tasks.json"})
    return {"predict": predict.model_copy(update={"hub": hub})}


def _write_matrices(writer: RunWriter, inputs: Inputs) -> None:
    """`matrices.csv`: each matrix as the model uses it, in the config's own bands."""
    tables = []
    for name, given in inputs.by_name.items():
        if given.is_matrix and len(labels := given.dims[0].labels) <= MAX_TABULATED_LABELS:
            cells = {"row": np.repeat(labels, len(labels)), "column": labels * len(labels)}
            tables.append(pd.DataFrame({"input": name, **cells, "value": given.values[0]}))
    if tables:
        writer.write_table("matrices.csv", pd.concat(tables))
