"""Writing `hub.csv`, each round's file to submit, and a draft of the model's metadata."""

from __future__ import annotations

import io
from collections.abc import Mapping
from datetime import date
from typing import NamedTuple

from epi_cli.data.hub_tasks import HubTasks, OutputType, read_tasks
from epi_cli.data.tables.numbers import as_number
from epi_cli.hubs.layout import DATE_COLUMNS, FORMAT_KEY, NO_ID, TASK_COLUMNS
from epi_cli.hubs.rules import MEAN, MEDIAN, SAMPLE
from epi_cli.lazy import pd
from epi_cli.spec.config import Config
from epi_cli.spec.fields import as_list
from epi_cli.store.run import Run
from epi_cli.store.writer import RunWriter

ROWS_AT_ONCE = 250_000
FOLDER, METADATA_FOLDER = "model-output", "model-metadata"
METADATA = """\
# A draft. Fill in what is empty, and check it against the hub's model-metadata-schema.json.
team_name: ""
team_abbr: "{team}"
model_name: ""
model_abbr: "{model}"
model_contributors:
  - {{name: "", affiliation: "", email: ""}}
license: ""
data_inputs: ""
methods: "{methods}"
methods_long: ""
ensemble_of_models: {is_ensemble}
ensemble_of_hub_models: false
"""


class HubFormat(NamedTuple):
    titles: Mapping[str, str] | None = None
    """The hub's own name for each task column that it has, by the usual one. None is for the usual."""
    suffix: str = "csv"
    id_type: str = "double"
    value_type: str = "double"
    """These are Arrow's types of `output_type_id` and `value`, which hold for all of a hub's files."""


def format_of(config: Config) -> HubFormat:
    hub, tasks = config.spec.predict.hub_settings, read_tasks(config)
    if hub is None or tasks is None or not isinstance(hub.reference_date, date):
        return HubFormat(suffix=(hub and hub.format) or "csv")
    rules = tasks.round_on(hub.reference_date)
    allowed = as_list(rules.file_format) or ["csv"]
    suffix = hub.format or ("csv" if "csv" in allowed else "parquet")
    return HubFormat(rules.titles, suffix, *_column_types(tasks))


def saved_format(run: Run) -> HubFormat:
    return HubFormat(**run.manifest.get(FORMAT_KEY, {}))


def _column_types(tasks: HubTasks) -> tuple[str, str]:
    """The narrowest types that hold the ids and the values of all rounds, as the hubverse finds them."""
    outputs = [
        pair
        for each in tasks.rounds
        for task in each.model_tasks
        for pair in task.output_type.items()
    ]
    types = {_id_type(kind, output) for kind, output in outputs if kind not in (MEAN, MEDIAN)}
    narrowest = next(
        (name for name in ("character", "double", "integer") if name in types), "character"
    )
    named = tasks.output_type_id_datatype
    id_type = {"double": "double", "integer": "int32"}.get(
        narrowest if named == "auto" else named, "string"
    )
    is_whole = all(output.value.type == "integer" for _, output in outputs)
    return id_type, "int32" if is_whole else "double"


def _id_type(kind: str, output: OutputType) -> str:
    numbers = list(map(as_number, output.output_type_id.allowed))
    if kind == SAMPLE and not numbers:
        return output.output_type_id_params.type
    if None in numbers:
        return "character"
    return "double" if any(number and number % 1 for number in numbers) else "integer"


def _in_columns_of(table: pd.DataFrame, titles: Mapping[str, str] | None) -> pd.DataFrame:
    if titles is None:
        return table
    unwanted = [name for name in TASK_COLUMNS if name in table and name not in titles]
    return table.drop(columns=unwanted).rename(columns=titles)


def _as_parquet(rows: pd.DataFrame, form: HubFormat) -> bytes:
    """With dates as dates, and a null wherever a column does not apply."""
    import pyarrow as pa
    from pyarrow import parquet

    types = dict.fromkeys(DATE_COLUMNS, "date32") | {"horizon": "int32"}
    types = {(form.titles or {}).get(name, name): kind for name, kind in types.items()}
    types |= {"output_type_id": form.id_type, "value": form.value_type}
    table = _in_columns_of(rows, form.titles)
    schema = pa.schema(
        (name, pa.type_for_alias(types.get(name, "string"))) for name in table.columns
    )

    def column(cells: pd.Series) -> pa.Array:
        if pd.api.types.is_numeric_dtype(cells):
            return pa.array(cells)
        codes, distinct = pd.factorize(cells)
        # NA is also the code of a place.
        texts = [
            None if cell == NO_ID and cells.name != "location" else str(cell) for cell in distinct
        ]
        return pa.array(texts, pa.string()).take(codes)

    with parquet.ParquetWriter(content := io.BytesIO(), schema) as file:
        for first in range(0, len(table), ROWS_AT_ONCE):
            block = table[first : first + ROWS_AT_ONCE]
            file.write_table(pa.table({name: column(block[name]) for name in block}).cast(schema))
    return content.getvalue()


def write_hub(
    writer: RunWriter, table: pd.DataFrame, model: str | None, form: HubFormat
) -> list[str]:
    """Write `hub.csv`; and for a named model, each round's file to submit. Return those files' names."""
    writer.save_manifest(**{FORMAT_KEY: form._asdict()})
    writer.write_table("hub.csv", _in_columns_of(table, form.titles))
    if model is None:
        return []
    days, files = sorted(table["reference_date"].unique()), []
    for day in days:
        rows = table if len(days) == 1 else table[table["reference_date"] == day]
        files.append(f"{FOLDER}/{model}/{day}-{model}.{form.suffix}")
        if form.suffix == "csv":
            writer.write_table(files[-1], _in_columns_of(rows, form.titles))
        else:
            writer.write_bytes(files[-1], _as_parquet(rows, form))
    _write_metadata(writer, model)
    return files


def _write_metadata(writer: RunWriter, name: str) -> None:
    (team, model), is_ensemble = name.split("-"), writer.manifest["command"] == "combine"
    methods = "An average of models, each" if is_ensemble else "A model"
    text = METADATA.format(
        team=team,
        model=model,
        methods=f"{methods} fitted and run forward with epi {writer.manifest['versions']['epi-cli']}.",
        is_ensemble=str(is_ensemble).lower(),
    )
    writer.write_text(f"{METADATA_FOLDER}/{name}.yml", text)
