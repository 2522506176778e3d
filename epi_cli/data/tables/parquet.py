"""Reading Parquet files."""

import io
from pathlib import Path
from typing import Any

from epi_cli.data.tables.table import MAX_CELLS, Table, as_text, too_many_cells
from epi_cli.errors import InputError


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
    rows = list(zip(*columns, strict=True))
    return Table.of(str(path), table.column_names, rows, note="a Parquet file")


def _texts(column: Any) -> list[str]:
    """A column's cells. A date that Python cannot hold is an error only if the column is used."""
    try:
        return list(map(as_text, column.to_pylist()))
    except (OverflowError, ValueError):
        return [_text_of(cell) for cell in column]


def _text_of(cell: Any) -> str:
    try:
        return as_text(cell.as_py())
    except (OverflowError, ValueError):
        return "a date outside the years 1 to 9999"
