"""Reading CSV and its relatives."""

import csv
import io
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import numpy as np

from epi_cli.arrays import Integers
from epi_cli.data.tables.table import MAX_CELLS, Grid, Table, is_note, loosely, too_many_cells
from epi_cli.errors import InputError
from epi_cli.lazy import pd
from epi_cli.spec.text import decode

DELIMITERS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars"}
HEADER_SEARCH_ROWS = 50
PLAIN_FROM = 1_000_000
"""The characters from which it pays to look for a faster way to read."""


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
    records = islice(_records(text, delimiter, path, strict=True), skipped, None)
    header_line, titles = next(records)
    header = [title.strip() for title in titles]
    body = text.split("\n", header_line)[-1] if text.count("\n") >= header_line else ""
    if _is_plain(body, delimiter, len(header)):
        grid, lines = _plain_rows(body, delimiter, titles, header_line + 1)
    else:
        grid, lines = _checked_rows(records, titles, delimiter, path)
    note = (
        f"{chosen} text; cells are separated by {DELIMITERS[delimiter]}; the header is on line "
        f"{header_line}"
    )
    return Table(
        origin=str(path), header=header, grid=grid, lines=lines, delimiter=delimiter, notes=[note]
    )


def _is_plain(body: str, delimiter: str, width: int) -> bool:
    """Whether text is long, has `width` cells in every line, and quotes only whole simple cells."""
    if len(body) < PLAIN_FROM or "\0" in body:
        return False
    content = np.frombuffer(body.rstrip("\n").encode("utf-8", "replace") + b"\n", np.uint8)
    is_break = (content == ord(delimiter)) | (content == ord("\n"))
    marks = content[is_break | (content == ord('"'))]
    quotes, places = np.flatnonzero(marks == ord('"')), np.flatnonzero(content == ord('"'))
    if len(quotes) % 2 or np.any(quotes[1::2] != quotes[::2] + 1):
        return False
    if not (is_break[places[::2] - 1].all() and is_break[places[1::2] + 1].all()):
        return False
    is_line_end = marks[marks != ord('"')] == ord("\n")
    return bool(
        is_line_end[width - 1 :: width].all() and is_line_end.sum() * width == len(is_line_end)
    )


def _plain_rows(
    body: str, delimiter: str, titles: list[str], first_line: int
) -> tuple[Grid, Integers]:
    """The rows of plain text, by pandas, which is several times as fast and shares repeated cells."""
    grid = pd.read_csv(
        io.StringIO(body.rstrip("\n")),
        sep=delimiter,
        header=None,
        names=range(len(titles)),
        dtype=object,
        na_filter=False,
        skip_blank_lines=False,
        skipinitialspace=True,
    ).to_numpy()
    is_kept = np.ones(len(grid), dtype=bool)
    codes, firsts = pd.factorize(grid[:, 0])
    suspects = np.array([not cell.strip() or cell == titles[0] for cell in firsts])
    for row in np.flatnonzero(suspects[codes]):
        is_kept[row] = any(map(str.strip, grid[row])) and list(grid[row]) != titles
    return grid[is_kept], first_line + np.flatnonzero(is_kept)


def _checked_rows(
    records: Iterator[tuple[int, list[str]]], titles: list[str], delimiter: str, path: Path
) -> tuple[Grid, Integers]:
    """The rows of any text, and the lines that they start on. A repeat of the header is left out."""
    header = [title.strip() for title in titles]
    cells: list[str] = []
    lines: list[int] = []
    for line, row in records:
        if len(row) != len(header):
            row = _fitted_to(header, row, delimiter, f"{path}:{line}")
        if row != titles:
            cells += row
            lines.append(line)
    return np.array(cells, dtype=object).reshape(len(lines), len(header)), np.array(lines, np.int64)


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
    text: str, delimiter: str, path: Path, strict: bool
) -> Iterator[tuple[int, list[str]]]:
    """The rows that are not blank, each with the line that it starts on."""
    reader = csv.reader(
        io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=strict
    )
    line = 1
    try:
        for cells in reader:
            if cells and (cells[0].strip() or any(map(str.strip, cells))):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"the row cannot be read: {error}.",
            "Look for a quote that is not closed.",
            place=f"{path}:{line}",
        ) from None


def header_rank(cells: list[str], landmarks: set[str] | None) -> tuple[int, int]:
    """How much a row looks like the header: its expected titles, and then all of its titles.

    Without landmarks, the table is a matrix, and begins with its first row of full width.
    """
    if landmarks is None:
        width = max((index + 1 for index, cell in enumerate(cells) if cell.strip()), default=0)
        return int(width > 1 and not any(";" in cell or "\t" in cell for cell in cells)), width
    titles = {loosely(cell) for cell in cells} - {""}
    return len(titles & landmarks), len(titles)


def _find_header(text: str, path: Path, landmarks: set[str] | None) -> tuple[str, int]:
    """The delimiter and the row that show the most landmarks; failing that, the widest row."""
    candidates = []
    for delimiter in DELIMITERS:
        head = islice(
            _records(text[: 2**17 - 1], delimiter, path, strict=False), HEADER_SEARCH_ROWS
        )
        for position, (_, cells) in enumerate(head):
            candidates.append(((*header_rank(cells, landmarks), -position), delimiter, position))
    if not candidates:
        raise InputError("the file is empty.", "It needs a header and rows.", place=str(path))
    _, delimiter, position = max(candidates, key=lambda candidate: candidate[0])
    return delimiter, position
