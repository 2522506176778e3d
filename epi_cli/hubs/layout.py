"""The columns of a hub's table, and reading one back from a run."""

from __future__ import annotations

from collections.abc import Sequence

from epi_cli.lazy import pd
from epi_cli.store.run import Run

TASK_COLUMNS = ["reference_date", "target", "horizon", "target_end_date", "location"]
OUTPUT_COLUMNS = ["output_type", "output_type_id", "value"]
DATE_COLUMNS = ("reference_date", "target_end_date")
NO_ID = "NA"
"""Where a column does not apply: a mean's `output_type_id`, or the horizon of a season's peak."""
FORMAT_KEY = "hub_format"
"""Under this, a run's manifest has the fields of its `HubFormat`."""


def task_columns(table: pd.DataFrame) -> list[str]:
    """The columns that say what a row is a forecast of. Any further dimension is one of them."""
    return [name for name in table.columns if name not in (*OUTPUT_COLUMNS, "observed")]


def titles_of(run: Run) -> dict[str, str]:
    """The title in a run's `hub.csv` of each column, by its usual name, if a hub's tasks gave them."""
    return dict(run.manifest.get(FORMAT_KEY, {}).get("titles") or {})


def read_hub(run: Run, file: str) -> pd.DataFrame:
    """One of a run's tables in the hub's format, with the usual names, and with its labels as text."""
    titles = titles_of(run)
    text = ("target", "location", "output_type_id", *titles.values())
    table = run.table(file, text=(*text, "horizon"))
    table = table.rename(columns={title: name for name, title in titles.items()})
    if "horizon" in table:
        table["horizon"] = table["horizon"].map(lambda cell: cell if cell == NO_ID else int(cell))
    return table


def is_withheld(run: Run) -> bool:
    """Whether a run left out its file to submit, because the hub would refuse it."""
    return run.is_unusable or bool(run.results.get("hub_faults"))


def as_categories(table: pd.DataFrame) -> pd.DataFrame:
    return table.astype(dict.fromkeys(table.select_dtypes(exclude="number"), "category"))


def joined_outputs(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """The rows of all the tables. A column that has categories in any of them has so in the result."""
    tables = [table for table in tables if len(table.columns)] or tables
    shared = {
        name: pd.CategoricalDtype(
            pd.Index(
                list(dict.fromkeys(cell for table in tables for cell in table[name].unique())),
                dtype=object,
            )
        )
        for name in dict.fromkeys(
            name for table in tables for name in table.select_dtypes("category")
        )
    }
    return pd.concat([table.astype(shared) for table in tables], ignore_index=True)


def latest_of(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Tables in order of origin as one. Where two origins share a round, the later one stands."""
    if len(tables) == 1:
        return tables[0]
    table = joined_outputs(tables)
    return table.drop_duplicates(
        [column for column in table if column not in ("value", "observed")], keep="last"
    )
