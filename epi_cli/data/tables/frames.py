"""A pandas DataFrame as a file of text cells, so that it meets the same readers and checks."""

from datetime import datetime, time
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import parquet

from epi_cli.data.tables.parquet import NAME_OF_FRAME
from epi_cli.data.tables.table import as_text
from epi_cli.errors import InputError
from epi_cli.spec.document import Attachment

_CALENDAR_PERIODS = ("D", "M", "Q-DEC", "Y-DEC")


def attachment_of(frame: pd.DataFrame | pd.Series, name: str) -> Attachment:
    """The frame as it is now, with its index as its first columns if that says anything."""
    if isinstance(frame, pd.Series):
        frame = frame.to_frame("value" if frame.name is None else frame.name)
    if frame.columns.nlevels > 1:
        raise InputError(
            "the columns have several levels of names.",
            "Give each one name, or move a level into the rows with `stack`.",
            place=name,
        )
    columns = [*_index_columns(frame), *((_text(title), cells) for title, cells in frame.items())]
    table = pa.table(
        [_texts(cells) for _, cells in columns],
        names=[title for title, _ in columns],
        metadata={NAME_OF_FRAME: name},
    )
    parquet.write_table(table, file := pa.BufferOutputStream())
    attachment = Attachment(name)
    attachment.content = file.getvalue().to_pybytes()
    return attachment


def _index_columns(frame: pd.DataFrame) -> list[tuple[str, Any]]:
    """The index's levels, less any that only numbers the rows or repeats a column."""
    columns = []
    for level in range(frame.index.nlevels):
        cells = frame.index.get_level_values(level)
        title = _title_of(cells, level, frame)
        if title is None or (
            title in frame.columns and frame[title].to_numpy().tolist() == cells.to_numpy().tolist()
        ):
            continue
        columns.append((title, cells))
    return columns


def _title_of(cells: pd.Index, level: int, frame: pd.DataFrame) -> str | None:
    """What a level of the index is called as a column, or None if it only numbers the rows."""
    if cells.name is not None:
        return _text(cells.name)
    if cells.inferred_type in ("datetime64", "datetime", "date", "period"):
        return "date"
    if frame.index.nlevels == 1 and len(frame) == len(frame.columns):  # It may be a matrix.
        is_like_header = {*map(_text, cells)} == {*map(_text, frame.columns)}
        if is_like_header or not cells.equals(pd.RangeIndex(len(frame))):
            return ""
    return None if cells.inferred_type == "integer" else f"level_{level}"


def _texts(cells: Any) -> Any:
    """A column's cells. Long tables repeat few values, so each is turned into text once."""
    try:
        codes, distinct = pd.factorize(cells)
    except TypeError:  # As for a column of lists.
        codes, distinct = np.arange(len(cells)), cells
    texts = np.array([*map(_text, distinct.to_numpy(object)), ""], dtype=object)
    return pa.array(texts[codes], pa.string())


def _text(cell: Any) -> str:
    if isinstance(cell, pd.Period):
        return _period_text(cell)
    if isinstance(cell, datetime) and cell.tzinfo is None and cell.time() == time():
        return cell.date().isoformat()
    return as_text(cell.item() if isinstance(cell, np.number) else cell)


def _period_text(period: pd.Period) -> str:
    """A period of the calendar by its name. Any other, such as a fiscal year, by its last day."""
    last_day = period.end_time.date()
    if period.freqstr == "W-SUN":
        return f"{last_day:%G-W%V}"
    return str(period) if period.freqstr in _CALENDAR_PERIODS else last_day.isoformat()
