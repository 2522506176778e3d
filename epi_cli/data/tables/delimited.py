"""Reading CSV and its relatives.

The parser is the standard library's. That of pandas gives no line numbers, fills up a short row, and lets
a quote that is not closed swallow the rows up to the next quote.
"""

import csv
import io
import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import numpy as np

from epi_cli.data.tables.table import MAX_CELLS, Table, is_note, loosely, too_many_cells
from epi_cli.errors import InputError
from epi_cli.spec.text import decode

DELIMITERS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars"}
HEADER_SEARCH_ROWS = 50
_NUMBER = re.compile(r"-?\d[-\d.,/]*")


def read_delimited(
    content: bytes, path: Path, landmarks: list[str] | None, encoding: str | None
) -> Table:
    """The table in a text file. `landmarks` are column names by which to know the header row."""
    remedy = "Save it as UTF-8 CSV, or name its encoding, as in `data.encoding: cp1250`."
    if (cells_at_least := max(map(content.count, (b",", b";", b"\t", b"|", b"\n")))) > MAX_CELLS:
        raise too_many_cells(cells_at_least, path)
    text, chosen = decode(content, path, remedy, encoding)
    delimiter, skipped = _find_header(
        text, path, None if landmarks is None else set(map(loosely, landmarks))
    )
    records = _records(text, delimiter, path, strict=True, skipped=skipped)
    header_line, titles = next(records)
    header = [title.strip() for title in titles]
    cells: list[str] = []
    lines: list[int] = []
    for line, row in records:
        if len(row) != len(header):
            row = _fitted_to(header, row, delimiter, f"{path}:{line}")
        if row != titles:  # Files that were joined repeat their header.
            cells += row
            lines.append(line)
    note = (
        f"{chosen} text; cells are separated by {DELIMITERS[delimiter]}; the header is on line "
        f"{header_line}"
    )
    return Table(
        origin=str(path),
        header=header,
        grid=np.fromiter(cells, object, len(cells)).reshape(len(lines), len(header)),
        lines=np.array(lines, np.int64),
        delimiter=delimiter,
        notes=[note],
    )


def _fitted_to(header: list[str], row: list[str], delimiter: str, place: str) -> list[str]:
    """A row of another length than the header's, if no value can be in the wrong column."""
    width = max(i + 1 for i, title in enumerate(header) if title)
    if is_note(row):
        row = [delimiter.join(row)]
    if any(map(str.strip, row[len(header) :])):
        raise InputError(
            f"this row has {len(row)} cells, but the header has {len(header)}.",
            f"Put quotes around any cell that holds {DELIMITERS[delimiter]}.",
            place=place,
        )
    if 1 < len(row) < width:
        raise InputError(
            f"this row has {len(row)} cells, but the header has {width}.",
            "Write a missing value as an empty cell or NA, so that it is clear which it is.",
            place=place,
        )
    return (row + [""] * len(header))[: len(header)]


def _records(
    text: str, delimiter: str, path: Path, strict: bool, skipped: int = 0
) -> Iterator[tuple[int, list[str]]]:
    """The rows that are not blank, each with the line that it starts on, after `skipped` lines."""
    reader = csv.reader(
        islice(io.StringIO(text), skipped, None),
        delimiter=delimiter,
        skipinitialspace=True,
        strict=strict,
    )
    line = skipped + 1
    try:
        for cells in reader:
            if cells and (cells[0].strip() or any(map(str.strip, cells))):
                yield line, cells
            line = skipped + reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"the row cannot be read: {error}.",
            "Look for a quote that is not closed.",
            place=f"{path}:{line}",
        ) from None


def header_row(rows: list[list[str]], landmarks: set[str] | None) -> tuple[tuple[int, int], int]:
    """The rank of the row that looks most like the header, and its position.

    A row with numbers is data if a row of text above it is as wide, whatever words it holds.
    """
    ranks, widths_of_text = [], set[int]()
    is_text = [not any(_NUMBER.fullmatch(cell.strip()) for cell in cells) for cells in rows]
    for position, cells in enumerate(rows):
        filled = [index for index, cell in enumerate(cells) if cell.strip()] or [0]
        if cells[0].startswith("#") and any(is_text[position + 1 : position + 2]):  # A comment.
            continue
        if is_text[position]:
            widths_of_text |= {filled[-1]} if len(filled) >= max(filled[-1], 2) else set()
        elif landmarks is not None and filled[-1] in widths_of_text:
            continue
        ranks.append((_header_rank(cells, landmarks), -position))
    rank, position = max(ranks)
    return rank, -position


def _header_rank(cells: list[str], landmarks: set[str] | None) -> tuple[int, int]:
    """How much a row looks like the header: its expected titles, and then all of its titles.

    Without landmarks, the table is a matrix, and begins with its first row of full width.
    """
    if landmarks is None:
        width = max((index + 1 for index, cell in enumerate(cells) if cell.strip()), default=0)
        return int(width > 1 and not any(";" in cell or "\t" in cell for cell in cells)), width
    titles = {loosely(cell) for cell in cells} - {""}
    return len(titles & landmarks), len(titles)


def _find_header(text: str, path: Path, landmarks: set[str] | None) -> tuple[str, int]:
    """The delimiter, and the lines above the row with the most landmarks, or else the widest."""
    candidates = []
    for delimiter in DELIMITERS:
        records = _records(text[: 2**17 - 1], delimiter, path, strict=False)
        if head := list(islice(records, HEADER_SEARCH_ROWS)):
            rank, position = header_row([cells for _, cells in head], landmarks)
            candidates.append(((*rank, -position), delimiter, head[position][0] - 1))
    if not candidates:
        raise InputError("the file is empty.", "It needs a header and rows.", place=str(path))
    _, delimiter, lines_above = max(candidates, key=lambda candidate: candidate[0])
    return delimiter, lines_above
