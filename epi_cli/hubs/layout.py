"""The columns of a hub's file, and where its files go."""

from __future__ import annotations

from collections.abc import Sequence

from epi_cli.lazy import pd
from epi_cli.store.run import Run
from epi_cli.store.writer import RunWriter

TASK_COLUMNS = ["reference_date", "target", "horizon", "target_end_date", "location"]
OUTPUT_COLUMNS = ["output_type", "output_type_id", "value"]
FOLDER = "model-output"


def task_columns(table: pd.DataFrame) -> list[str]:
    """The columns that say what a row is a forecast of. Any further dimension is one of them."""
    return [name for name in table.columns if name not in (*OUTPUT_COLUMNS, "observed")]


def read_hub(run: Run, file: str) -> pd.DataFrame:
    """One of a run's tables in the hub's format, with its labels as text."""
    return run.table(file, text=("target", "location", "output_type_id"))


def is_withheld(run: Run) -> bool:
    """Whether a run left out its file to submit, because the hub would refuse it."""
    return run.is_unusable or bool(run.results.get("hub_faults"))


def latest_of(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Tables in order of origin as one. Where two origins share a round, the later one stands."""
    table = pd.concat(tables, ignore_index=True)
    return table.drop_duplicates(
        [column for column in table if column not in ("value", "observed")], keep="last"
    )


def write_hub(writer: RunWriter, table: pd.DataFrame, model: str | None) -> list[str]:
    """Write `hub.csv`; and for a named model, each round's file to submit. Return those files' names."""
    writer.write_table("hub.csv", table)
    files = []
    for day, rows in table.groupby("reference_date") if model else ():
        files.append(f"{FOLDER}/{model}/{day}-{model}.csv")
        writer.write_table(files[-1], rows)
    return files
