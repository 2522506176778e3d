"""A file as a table of text, which is what every reader produces."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from decimal import Decimal
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from epi_cli.arrays import Integers, Mask
from epi_cli.errors import InputError, listing, quoted, suggest
from epi_cli.lazy import pd

MAX_FILE_BYTES = 100 * 2**20
MAX_CELLS = 20_000_000

Grid = NDArray[np.object_]

_MARKED_NOTE = re.compile(r"[*©†]+\s*[^\W\d]|#+ |[^\W\d][\w .]*[^\W\d]:(\s|$)")
_SENTENCE = re.compile(r"([^\W\d]+ ){3}")
_NUMERIC = re.compile(r"[-+<>\d.,/ ]+")


def too_many_cells(count: int, path: Path) -> InputError:
    return InputError(
        f"the table spans {count:,} cells or more, and the limit is {MAX_CELLS:,}.",
        "Keep only the rows and columns that you need.",
        place=str(path),
    )


@lru_cache(maxsize=2**14)
def loosely(text: str) -> str:
    """A header or label without its case, accents' encoding, or style of spacing."""
    return re.sub(r"[\s_]+", "_", unicodedata.normalize("NFC", text).strip().casefold())


def words_of(title: str) -> str:
    """A column's title as words in lower case: `week ending` for `WeekEnding` or `week_ending`."""
    return re.sub(r"(?<=[a-z])(?=[A-Z])|[_.\s]+", " ", title).casefold()


def as_text(cell: Any) -> str:
    """A typed cell of a workbook or the like, as text that can be read in only one way."""
    if cell is None:
        return ""
    if isinstance(cell, date):
        return cell.isoformat()
    if isinstance(cell, float) and cell.is_integer():
        return f"{cell:.0f}"
    # With three digits after it, a point could be a thousands mark.
    has_three_decimals = isinstance(cell, float | Decimal) and re.search(r"\.\d{3}$", str(cell))
    return f"{cell}0" if has_three_decimals else str(cell)


def chosen_part(names: list[str], wanted: str | None, kind: str, path: Path) -> str:
    """Which of a file's tables to read: the one that `data.sheet` names, or the only one."""
    if wanted in names or len(names) == 1:
        return wanted if wanted in names else names[0]
    if wanted is None:
        raise InputError(
            f"the file holds {len(names)} {kind}: {listing(names)}.",
            f"Name the one to read, as in `data.sheet: {names[0]}`.",
            place=str(path),
        )
    raise InputError(
        f"the file has no {quoted(wanted)}.",
        suggest(wanted, names, f"Its {kind} are"),
        key=("data", "sheet"),
    )


def is_note(row: Sequence[str]) -> bool:
    """Whether a row is text and not data: `Source: ...`, a footnote, or a sentence on its own."""
    first, *others = [cell.strip() for cell in row if cell.strip()] or [""]
    numbers = [cell for cell in others if _NUMERIC.fullmatch(cell)]
    if _MARKED_NOTE.match(first):
        return len(numbers) < 2
    return bool(_SENTENCE.match(first)) and not numbers


@dataclass(frozen=True)
class Table:
    origin: str
    """The file, as messages name it."""
    header: list[str]
    grid: Grid
    """The text of each cell, by row and column."""
    lines: Integers
    """Where in the file each row starts."""
    delimiter: str = ","
    notes: list[str] = field(default_factory=list)
    """How the file was read. `epi check` shows these."""
    _distinct: dict[int, tuple[list[str], Integers]] = field(
        default_factory=dict, init=False, repr=False
    )

    def without_notes(self) -> "Table":
        """The same table, for a trial reading whose notes are of no use."""
        table = replace(self, notes=[])
        object.__setattr__(table, "_distinct", self._distinct)
        return table

    @classmethod
    def of(
        cls,
        origin: str,
        header: list[str],
        rows: Sequence[Sequence[str]],
        lines: Iterable[int] | None = None,
        note: str = "",
    ) -> "Table":
        """A table from its rows, which without `lines` are numbered from 1."""
        grid = np.array(rows, dtype=object).reshape(len(rows), len(header))
        numbers = np.fromiter(range(1, len(rows) + 1) if lines is None else lines, np.int64)
        return cls(origin, header, grid, numbers, notes=[note] if note else [])

    def __len__(self) -> int:
        return len(self.grid)

    def find(self, name: str) -> int | None:
        """The position of a column, matched exactly or else loosely."""
        matches = [i for i, title in enumerate(self.header) if title == name] or [
            i for i, title in enumerate(self.header) if loosely(title) == loosely(name)
        ]
        if len(matches) > 1:
            raise InputError(
                f"columns {matches[0] + 1} and {matches[1] + 1} of {self.origin} are both called "
                f"{quoted(name)}.",
                "Rename one of them.",
            )
        return matches[0] if matches else None

    def position(self, name: str) -> int:
        """The position of a column that must be there."""
        position = self.find(name)
        if position is None:
            raise InputError(
                f"{self.origin} has no column {quoted(name)}.",
                suggest(name, filter(None, self.header), "Its columns are"),
            )
        return position

    def cells(self, name: str) -> list[str]:
        """A column's cells, trimmed."""
        return [cell.strip() for cell in self.grid[:, self.position(name)]]

    def distinct(self, column: str | int) -> tuple[list[str], Integers]:
        """A column's different cells, trimmed, and for each row which of them it has.

        Long files repeat few cells, so readers of dates and numbers work on these.
        """
        position = column if isinstance(column, int) else self.position(column)
        if position not in self._distinct:
            self._distinct[position] = self._factorised(position)
        return self._distinct[position]

    def _factorised(self, position: int) -> tuple[list[str], Integers]:
        codes, untrimmed = pd.factorize(self.grid[:, position])
        places: dict[str, int] = {}
        trimmed = [places.setdefault(cell.strip(), len(places)) for cell in untrimmed.tolist()]
        return list(places), np.array(trimmed, np.int64)[codes]

    def place(self, row: int) -> str:
        return f"{self.origin}:{self.lines[row]}"

    def places(self, rows: Integers) -> list[str]:
        return [f"{self.origin}:{line}" for line in self.lines[rows].tolist()]

    def take(self, rows: Integers | Mask) -> "Table":
        """The table of these rows, given by position or by a flag for each."""
        if rows.dtype == bool and rows.all():
            return self
        return replace(self, grid=self.grid[rows], lines=self.lines[rows])
