"""A file as a table of text, which is what every reader produces."""

import re
import unicodedata
from dataclasses import dataclass, field, replace
from pathlib import Path

from epi_cli.errors import InputError, quoted, suggest

MAX_FILE_BYTES = 100 * 2**20
MAX_CELLS = 20_000_000


def too_many_cells(count: int, path: Path) -> InputError:
    return InputError(
        f"the table spans {count:,} cells or more, and the limit is {MAX_CELLS:,}.",
        "Keep only the rows and columns that you need.",
        place=str(path),
    )


def loosely(text: str) -> str:
    """A header or label without its case, accents' encoding, or style of spacing."""
    return re.sub(r"[\s_]+", "_", unicodedata.normalize("NFC", text).strip().casefold())


@dataclass(frozen=True)
class Table:
    origin: str
    """The file, as messages name it."""
    header: list[str]
    rows: list[list[str]]
    lines: list[int]
    """Where in the file each row starts."""
    delimiter: str = ","
    notes: list[str] = field(default_factory=list)
    """How the file was read. `epi check` shows these."""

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

    def cells(self, name: str) -> list[str]:
        """A column's cells, trimmed."""
        position = self.find(name)
        if position is None:
            raise InputError(
                f"{self.origin} has no column {quoted(name)}.",
                suggest(name, filter(None, self.header), "Its columns are"),
            )
        return [row[position].strip() for row in self.rows]

    def place(self, row: int) -> str:
        return f"{self.origin}:{self.lines[row]}"

    def take(self, rows: list[int]) -> "Table":
        return replace(self, rows=[self.rows[i] for i in rows], lines=[self.lines[i] for i in rows])
