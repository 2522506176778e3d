"""What an xlsx file says of its cells that the workbook reader does not pass on."""

import io
import posixpath
import re
import zipfile
from pathlib import Path
from xml.etree import ElementTree

from epi_cli.data.archives import too_large
from epi_cli.data.table import MAX_CELLS, MAX_FILE_BYTES, too_many_cells

_CELL = re.compile(
    rb'<(?:\w+:)?c (?=[^>]*?\br="([A-Z]+)(\d+)")([^>]*[^/])>(.*?)</(?:\w+:)?c>', re.S
)
_VALUE = re.compile(rb"<(?:\w+:)?v>([^<]+)")
_FORMULA = re.compile(rb"<(?:\w+:)?f[ >]")

Faults = dict[tuple[int, int], str]
"""Text to stand in a cell, by row and column from 0."""


def _column(letters: bytes) -> int:
    return int(sum((letter - 64) * 26**power for power, letter in enumerate(reversed(letters))) - 1)


def _members(archive: zipfile.ZipFile) -> dict[str, str]:
    """Each sheet's file within the archive."""
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    targets = {link.get("Id"): posixpath.join("xl", link.get("Target", "")) for link in links}
    return {
        sheet.get("name", ""): targets[value].lstrip("/")
        for sheet in ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet")
        for key, value in sheet.items()
        if key.endswith("}id")
    }


def faulty_cells(content: bytes, path: Path) -> dict[str, Faults]:
    """By sheet, the errors and uncomputed formulas, which would otherwise read as empty.

    This refuses vast sheets too: the reader holds a full rectangle, however little of it is filled.
    """
    found: dict[str, Faults] = {}
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_FILE_BYTES:
            raise too_large(path)
        for name, member in _members(archive).items():
            faults, height, width = found.setdefault(name, {}), 0, 0
            for match in _CELL.finditer(archive.read(member)):
                row, column, value = int(match[2]) - 1, _column(match[1]), _VALUE.search(match[4])
                height, width = max(height, row + 1), max(width, column + 1)
                if value and b't="e"' in match[3]:
                    faults[row, column] = value[1].decode(errors="replace")
                elif not value and b't="str"' not in match[3] and _FORMULA.search(match[4]):
                    faults[row, column] = "a formula with no saved value"
            if height * width > MAX_CELLS:
                raise too_many_cells(height * width, path)
    return found
