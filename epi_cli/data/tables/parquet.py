"""Reading Parquet files."""

import io
from pathlib import Path
from typing import Any

import numpy as np

from epi_cli.data.tables.table import MAX_CELLS, Grid, Table, as_text, too_many_cells
from epi_cli.errors import InputError

NAME_OF_FRAME = b"epi:frame"
"""The key of the metadata under which a file that stands for a DataFrame has that frame's name."""


def read_parquet(content: bytes, path: Path) -> Table:
    from pyarrow import ArrowException, parquet

    try:
        file = parquet.ParquetFile(io.BytesIO(content))
        if (cells := file.metadata.num_rows * file.metadata.num_columns) > MAX_CELLS:
            raise too_many_cells(cells, path)
        table = file.read()
        columns = [_texts(column) for column in table.columns]
    except InputError:
        raise
    except (ArrowException, OSError, ValueError):
        raise InputError("the Parquet file is damaged.", "Get it again.", place=str(path)) from None
    grid = np.array(columns, dtype=object).reshape(table.num_columns, table.num_rows).T
    lines = np.arange(1, len(grid) + 1)
    if name := (table.schema.metadata or {}).get(NAME_OF_FRAME):
        note = "a DataFrame, whose rows are counted from 1"
        return Table(name.decode(errors="replace"), table.column_names, grid, lines, notes=[note])
    return Table(str(path), table.column_names, grid, lines, notes=["a Parquet file"])


def _texts(column: Any) -> Grid:
    """A column's cells. Long files repeat few values, so each is turned into text once."""
    from pyarrow import ArrowNotImplementedError

    try:
        encoded = column.combine_chunks().dictionary_encode()
    except ArrowNotImplementedError:  # As for a column of lists.
        return np.array(list(map(_text_of, column)), dtype=object)
    texts = np.array([*map(_text_of, encoded.dictionary), ""], dtype=object)
    return np.asarray(texts[encoded.indices.cast("int64").fill_null(-1).to_numpy()])


def _text_of(cell: Any) -> str:
    """A date that Python cannot hold is an error only if its column is used."""
    try:
        return as_text(cell.as_py())
    except (OverflowError, ValueError):
        return "a date outside the years 1 to 9999"
