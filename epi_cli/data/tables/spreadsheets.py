"""Reading xlsx, xls and ods workbooks."""

import io
import zipfile
import zlib
from datetime import date
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import ParseError

from epi_cli.data.tables.delimited import HEADER_SEARCH_ROWS, header_row
from epi_cli.data.tables.sheet_cells import Faults, faulty_cells
from epi_cli.data.tables.table import Table, as_text, loosely
from epi_cli.errors import InputError, listing, suggest


def _grid(book: Any, name: str, faults: Faults) -> list[list[Any]]:
    """A label or date that is merged over rows holds for each. A number cannot be shared out."""
    from python_calamine import MergedCellsNotSupported

    try:
        sheet = book.get_sheet_by_name(name, load_merged_cells=True)
        merged = sheet.merged_cell_ranges
    except MergedCellsNotSupported:  # In an ods file.
        sheet, merged = book.get_sheet_by_name(name, load_merged_cells=False), []
    grid: list[list[Any]] = sheet.to_python(False)
    stand_ins: dict[tuple[int, int], Any] = dict(faults)
    for (top, left), (bottom, _) in merged:
        if top < len(grid) and left < len(grid[top]):
            cell = grid[top][left]
            shared = cell if isinstance(cell, str | date) else "merged with the cell above"
            stand_ins |= {(row, left): shared for row in range(top + 1, min(bottom + 1, len(grid)))}
    height = max((row + 1 for row, _ in stand_ins), default=0)
    width = max([*map(len, grid), *(column + 1 for _, column in stand_ins)], default=0)
    grid = [row + [""] * (width - len(row)) for row in grid + [[]] * (height - len(grid))]
    for (row, column), cell in stand_ins.items():
        grid[row][column] = cell
    return grid


def read_workbook(
    content: bytes, path: Path, landmarks: list[str] | None, sheet: str | None
) -> Table:
    """The named sheet, or the one sheet whose header has the most of the expected columns."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        faults = faulty_cells(content, path)
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        if sheet is not None and sheet not in book.sheet_names:
            raise InputError(
                "there is no such sheet.",
                suggest(sheet, book.sheet_names, "The sheets are"),
                key=("data", "sheet"),
            )
        grids = {
            name: _grid(book, name, faults.get(name, {}))
            for name in ([sheet] if sheet else book.sheet_names)
        }
    except InputError:
        raise
    except (
        CalamineError,
        zipfile.BadZipFile,
        zlib.error,
        KeyError,
        ParseError,
        ValueError,
        EOFError,
        RuntimeError,
    ):
        raise InputError(
            "this is not a workbook, or it is damaged.", "Save the table as CSV.", place=str(path)
        ) from None
    wanted, found = None if landmarks is None else set(map(loosely, landmarks)), {}
    for name, grid in grids.items():
        rows = [
            (line, cells)
            for line, row in enumerate(grid, 1)
            if any(cells := list(map(as_text, row)))
        ]
        if rows:
            head = [cells for _, cells in rows[:HEADER_SEARCH_ROWS]]
            (count, _), position = header_row(head, wanted)
            found[name] = count, rows[position:]
    most = max((count for count, _ in found.values()), default=0)
    best = [name for name, (count, _) in found.items() if count == most]
    if len(best) != 1:
        raise InputError(
            f"the table could be on any of the sheets {listing(best)}."
            if best
            else "the workbook is empty.",
            "Name the one to read with `data.sheet`.",
            place=str(path),
        )
    (line, header), *rows = found[best[0]][1]
    # A header that is merged over rows appears in each of them.
    rows = [(number, cells) for number, cells in rows if cells != header]
    note = f"the sheet is {best[0]!r}; the header is in row {line}"
    titles = [title.strip() for title in header]
    return Table.of(str(path), titles, [cells for _, cells in rows], [n for n, _ in rows], note)
