"""The columns of a hub's file, and where its files go."""

from __future__ import annotations

import io
from collections.abc import Mapping, Sequence
from datetime import date
from typing import NamedTuple

from epi_cli.data.hub_tasks import read_tasks
from epi_cli.errors import InputError
from epi_cli.lazy import pd
from epi_cli.spec.config import Config
from epi_cli.spec.fields import as_list
from epi_cli.store.run import Run
from epi_cli.store.writer import RunWriter

TASK_COLUMNS = ["reference_date", "target", "horizon", "target_end_date", "location"]
OUTPUT_COLUMNS = ["output_type", "output_type_id", "value"]
DATE_COLUMNS = ("reference_date", "target_end_date")
NO_ID = "NA"
"""The `output_type_id` of a mean or a median."""
ROWS_AT_ONCE = 250_000
FOLDER = "model-output"


def task_columns(table: pd.DataFrame) -> list[str]:
    """The columns that say what a row is a forecast of. Any further dimension is one of them."""
    return [name for name in table.columns if name not in (*OUTPUT_COLUMNS, "observed")]


def read_hub(run: Run, file: str) -> pd.DataFrame:
    """One of a run's tables in the hub's format, with its labels as text."""
    table = run.table(file, text=("target", "location", "output_type_id"))
    if not {*TASK_COLUMNS} <= {*table.columns}:
        raise InputError(
            "only hub files with a target and a horizon in each row can be scored or combined.",
            "Leave this run out, or make it again without `predict.hub`.",
            place=str(run.folder / file),
        )
    return table


def is_withheld(run: Run) -> bool:
    """Whether a run left out its file to submit, because the hub would refuse it."""
    return run.is_unusable or bool(run.results.get("hub_faults"))


def latest_of(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Tables in order of origin as one. Where two origins share a round, the later one stands."""
    if len(tables) == 1:
        return tables[0]
    table = pd.concat(tables, ignore_index=True)
    return table.drop_duplicates(
        [column for column in table if column not in ("value", "observed")], keep="last"
    )


class HubFormat(NamedTuple):
    titles: Mapping[str, str] | None = None
    """The hub's own name for each task column that it has, by the usual one. None is for the usual."""
    suffix: str = "csv"


def format_of(config: Config) -> HubFormat:
    hub, tasks = config.spec.predict.hub_settings, read_tasks(config)
    if hub is None or tasks is None or not isinstance(hub.reference_date, date):
        return HubFormat(suffix=(hub and hub.format) or "csv")
    rules = tasks.round_on(hub.reference_date)
    allowed = as_list(rules.file_format) or ["csv"]
    return HubFormat(rules.titles, hub.format or ("csv" if "csv" in allowed else "parquet"))


def _in_columns_of(table: pd.DataFrame, titles: Mapping[str, str] | None) -> pd.DataFrame:
    if titles is None:
        return table
    return table.drop(columns=[name for name in TASK_COLUMNS if name not in titles]).rename(
        columns=titles
    )


def _as_parquet(rows: pd.DataFrame, titles: Mapping[str, str] | None) -> bytes:
    """With dates as dates, and ids as numbers if all are. An output without an id has a null."""
    import pyarrow as pa
    from pyarrow import parquet

    ids = rows["output_type_id"].mask(rows["output_type_id"] == NO_ID)
    if pd.to_numeric(ids.dropna().drop_duplicates().astype(str), errors="coerce").notna().all():
        ids = pd.to_numeric(ids.astype(object))
    table = _in_columns_of(rows.assign(output_type_id=ids), titles)
    dates = {(titles or {}).get(name, name) for name in DATE_COLUMNS}
    schema = pa.schema(
        (
            name,
            pa.date32()
            if name in dates
            else pa.from_numpy_dtype(kind)
            if kind.kind in "if"
            else pa.string(),
        )
        for name, kind in table.dtypes.items()
    )
    with parquet.ParquetWriter(content := io.BytesIO(), schema) as file:
        for first in range(0, len(table), ROWS_AT_ONCE):
            file.write_table(
                pa.Table.from_pandas(
                    table[first : first + ROWS_AT_ONCE], preserve_index=False
                ).cast(schema)
            )
    return content.getvalue()


def write_hub(
    writer: RunWriter, table: pd.DataFrame, model: str | None, form: HubFormat | None = None
) -> list[str]:
    """Write `hub.csv`; and for a named model, each round's file to submit. Return those files' names."""
    (titles, suffix), files = form or HubFormat(), []
    writer.write_table("hub.csv", _in_columns_of(table, titles))
    days = sorted(table["reference_date"].unique()) if model else []
    for day in days:
        rows = table if len(days) == 1 else table[table["reference_date"] == day]
        files.append(f"{FOLDER}/{model}/{day}-{model}.{suffix}")
        if suffix == "csv":
            writer.write_table(files[-1], _in_columns_of(rows, titles))
        else:
            writer.write_bytes(files[-1], _as_parquet(rows, titles))
    return files
