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
    """With dates as dates, and ids as numbers where all are. An output without an id has a null."""
    from pyarrow import Table, parquet

    ids = rows["output_type_id"].astype("category")
    given = ids.cat.categories.drop(NO_ID, errors="ignore").to_series()
    if pd.to_numeric(given, errors="coerce").notna().all():
        ids = pd.to_numeric(ids.astype(object), errors="coerce")
    elif NO_ID in ids.cat.categories:
        ids = ids.cat.remove_categories(NO_ID)
    dates = {name: rows[name].astype("category").map(date.fromisoformat) for name in DATE_COLUMNS}
    table = Table.from_pandas(
        _in_columns_of(rows.assign(output_type_id=ids, **dates), titles), preserve_index=False
    )
    plain = {
        field.name: column.cast(getattr(field.type, "value_type", field.type))
        for field, column in zip(table.schema, table.columns, strict=True)
    }
    parquet.write_table(Table.from_pydict(plain), content := io.BytesIO())
    return content.getvalue()


def write_hub(
    writer: RunWriter, table: pd.DataFrame, model: str | None, form: HubFormat | None = None
) -> list[str]:
    """Write `hub.csv`; and for a named model, each round's file to submit. Return those files' names."""
    (titles, suffix), files = form or HubFormat(), []
    writer.write_table("hub.csv", _in_columns_of(table, titles))
    for day, rows in table.groupby("reference_date") if model else ():
        files.append(f"{FOLDER}/{model}/{day}-{model}.{suffix}")
        if suffix == "csv":
            writer.write_table(files[-1], _in_columns_of(rows, titles))
        else:
            writer.write_bytes(files[-1], _as_parquet(rows, titles))
    return files
