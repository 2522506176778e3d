"""Reading other models' hub files, for the tasks of one run."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from epi_cli.arrays import Floats, Mask, first_flagged
from epi_cli.data.strata.labels import label_key
from epi_cli.data.tables.numbers import as_number, is_missing
from epi_cli.data.tables.readers import read_table
from epi_cli.data.tables.table import Table, loosely
from epi_cli.errors import InputError, quoted
from epi_cli.hubs.layout import OUTPUT_COLUMNS
from epi_cli.hubs.places import is_everyone
from epi_cli.hubs.rules import QUANTILE, SAMPLE

_NAME = re.compile(r"(\d{4}-\d\d-\d\d)-(.+)\.(?:csv|parquet)")
_MIDNIGHT = re.compile(r"(?<=\d{4}-\d\d-\d\d)[T ]00:00(?::00(?:\.0+)?)?(?:Z|\+00:?00)?$")
_NO_TASK = re.compile(r"|(model|team).*|.*(name|date|abbreviation|population)|_*(index|unnamed).*")
"""The titles of further columns that only describe a row."""
_END = "target_end_date"


def hub_files(path: Path, rounds: set[str]) -> Iterator[tuple[str, Path]]:
    """Each model's name and file: the one file given, or a folder's files for these reference dates."""
    if not path.is_dir():
        named = _NAME.fullmatch(path.name)
        yield named[2] if named else path.stem, path
        return
    found = [
        (named, file) for file in sorted(path.rglob("*")) if (named := _NAME.fullmatch(file.name))
    ]
    if not found:
        raise InputError(
            f"{path} is no run, and holds no file named DATE-team-model.csv.",
            "Give a hub's model-output folder, one model's folder in it, or a file.",
        )
    yield from ((named[2], file) for named, file in found if named[1] in rounds)


def read_hub_file(path: Path, tasks: pd.DataFrame, titles: Mapping[str, str]) -> pd.DataFrame:
    """A file's quantiles and samples of some tasks, with each label spelt as it is in `tasks`.

    `titles` has the hub's own names for columns. A quantile also has its `place`, and a sample has no id.
    """
    table = read_table(path, [*(titles.get(name, name) for name in tasks.columns), *OUTPUT_COLUMNS])
    usual = {title: name for name, title in titles.items()}
    table = replace(table, header=[usual.get(title, title) for title in table.header])
    try:
        kinds = np.array(table.cells("output_type"), dtype=object)
        is_wanted = (kinds == QUANTILE) | (kinds == SAMPLE)
        labels = {name: _labels_like(table, name, tasks[name]) for name in tasks.columns}
        rows = pd.DataFrame(labels, dtype=object)
        is_wanted &= _of_the_whole(table, tasks)
        if _END in tasks:
            _refuse_other_ends(table, rows[is_wanted], tasks)
        is_wanted &= rows.notna().all(axis=1).to_numpy()
        rows = rows[is_wanted].astype(tasks.dtypes).assign(output_type=kinds[is_wanted])
        rows["value"] = _numbers(table.take(is_wanted), "value")
        quantiles = table.take(is_wanted & (kinds == QUANTILE))
        index = rows.index[rows["output_type"] == QUANTILE]
        rows["output_type_id"] = pd.Series(_numbers(quantiles, "output_type_id"), index)
    except InputError as error:
        error.place = error.place or str(path)
        raise
    rows["place"] = pd.Series([f"{path}:{line}" for line in quantiles.lines], index, object)
    return pd.DataFrame(rows)


def _of_the_whole(table: Table, tasks: pd.DataFrame) -> Mask:
    """The rows that no further task column, such as an age group or a scenario, narrows down."""
    known = {table.find(name) for name in (*tasks.columns, *OUTPUT_COLUMNS)}
    is_whole = np.ones(len(table), dtype=bool)
    for column, title in enumerate(table.header):
        if column not in known and not _NO_TASK.fullmatch(loosely(title)):
            cells, codes = table.distinct(column)
            is_whole &= np.array(
                [is_missing(cell, ()) or is_everyone(cell) for cell in cells], dtype=bool
            )[codes]
    return is_whole


def _labels_like(table: Table, column: str, wanted: pd.Series) -> np.ndarray:
    """Each cell as the label among `wanted` that it is, or else None. `1` is `01`."""
    spelt = {label_key(str(label)): label for label in wanted.unique().tolist()}
    cells, codes = table.distinct(column)
    keys = [label_key(_MIDNIGHT.sub("", cell)) for cell in cells]
    return np.array([spelt.get(key) for key in keys], dtype=object)[codes]


def _refuse_other_ends(table: Table, rows: pd.DataFrame, tasks: pd.DataFrame) -> None:
    """A row of one of the tasks must end on that task's day. The index of `rows` counts the table's."""
    keys = list(tasks.columns.drop(_END))
    both = rows.reset_index().merge(tasks.astype(object), on=keys, suffixes=("_given", ""))
    if len(unlike := both[both[f"{_END}_given"] != both[_END]]):
        row = unlike.iloc[0]
        raise InputError(
            f"horizon {row['horizon']} of {row['reference_date']} ends on {row[_END]} in the backtest, "
            f"and here on {quoted(table.cells(_END)[row['index']])}.",
            "Correct the file, or leave it out.",
            place=table.place(row["index"]),
        )


def _numbers(table: Table, column: str) -> Floats:
    cells, codes = table.distinct(column)
    numbers = [np.nan if is_missing(cell, ()) else as_number(cell) for cell in cells]
    is_bad = np.array([number is None for number in numbers], dtype=bool)
    if (bad := first_flagged(is_bad)) is not None:
        raise InputError(
            f"{quoted(cells[bad])} in column {column} is not a number.",
            "Correct it.",
            place=table.place(int(np.argmax(codes == bad))),
        )
    return np.array(numbers, dtype=np.float64)[codes]
