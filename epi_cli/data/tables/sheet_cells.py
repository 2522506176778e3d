"""What a workbook says of its cells that the workbook reader does not pass on."""

import io
import posixpath
import re
import zipfile
from itertools import product
from pathlib import Path
from xml.etree import ElementTree

from epi_cli.data.tables.archives import too_large
from epi_cli.data.tables.table import MAX_CELLS, MAX_FILE_BYTES, too_many_cells

_CELL = re.compile(
    rb'<(?:\w+:)?c (?=[^>]*?\br="([A-Z]+)(\d+)")([^>]*[^/])>(.*?)</(?:\w+:)?c>', re.S
)
_VALUE = re.compile(rb"<(?:\w+:)?v>([^<]+)")
_FORMULA = re.compile(rb"<(?:\w+:)?f[ >]")
_NEVER_COMPUTED = re.compile(rb'fullCalcOnLoad="(1|true)"')
_UNSAVED = "a formula with no saved value"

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
    """By sheet, the errors and uncomputed formulas, which would otherwise read as empty or as 0.

    This refuses vast sheets too: the reader holds a full rectangle, however little of it is filled.
    """
    if not content.startswith(b"PK"):
        return _xls_faults(content)
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_FILE_BYTES:
            raise too_large(path)
        if "content.xml" in archive.namelist():
            sheets = ElementTree.fromstring(archive.read("content.xml")).iterfind(".//{*}table")
            return {
                _attributes(sheet).get("name", ""): _ods_faults(sheet, path) for sheet in sheets
            }
        # Libraries that write formulas without computing them store 0, and ask to be recomputed.
        is_uncomputed = bool(_NEVER_COMPUTED.search(archive.read("xl/workbook.xml")))
        return {
            name: _xlsx_faults(archive.read(member), is_uncomputed, path)
            for name, member in _members(archive).items()
        }


def _xlsx_faults(sheet: bytes, is_uncomputed: bool, path: Path) -> Faults:
    faults: Faults = {}
    height, width = 0, 0
    for match in _CELL.finditer(sheet):
        row, column, value = int(match[2]) - 1, _column(match[1]), _VALUE.search(match[4])
        height, width = max(height, row + 1), max(width, column + 1)
        is_unsaved = (value[1] == b"0" and is_uncomputed) if value else b't="str"' not in match[3]
        if value and b't="e"' in match[3]:
            faults[row, column] = value[1].decode(errors="replace")
        elif is_unsaved and _FORMULA.search(match[4]):
            faults[row, column] = _UNSAVED
    if height * width > MAX_CELLS:
        raise too_many_cells(height * width, path)
    return faults


def _attributes(element: ElementTree.Element) -> dict[str, str]:
    """An element's attributes without their namespaces. Of two with one name, the later holds."""
    return {key.rpartition("}")[2]: value for key, value in element.items()}


def _ods_faults(sheet: ElementTree.Element, path: Path) -> Faults:
    faults: Faults = {}
    row, width = 0, 0
    for line in sheet.iterfind(".//{*}table-row"):
        rows, column = int(_attributes(line).get("number-rows-repeated", 1)), 0
        for cell in line:
            about = _attributes(cell)
            columns = int(about.get("number-columns-repeated", 1))
            if "value-type" in about or "formula" in about:
                width = max(width, column + columns)
                if (row + rows) * width > MAX_CELLS:
                    raise too_many_cells((row + rows) * width, path)
            text = "".join(cell.itertext()).strip()
            is_error = about.get("value-type") == "error" or text.startswith(("#", "Err:"))
            if "formula" in about and (is_error or "value-type" not in about):
                places = product(range(row, row + rows), range(column, column + columns))
                faults |= dict.fromkeys(places, text if is_error else _UNSAVED)
            column += columns
        row += rows
    return faults


def _xls_faults(content: bytes) -> dict[str, Faults]:
    import xlrd

    try:
        book = xlrd.open_workbook(file_contents=content, logfile=io.StringIO(), ragged_rows=True)
    except Exception as error:  # A damaged file can fail anywhere in the parser.
        raise ValueError from error
    return {
        sheet.name: {
            (row, column): xlrd.error_text_from_code.get(cell.value, "#ERROR")
            for row, cells in enumerate(sheet.get_rows())
            for column, cell in enumerate(cells)
            if cell.ctype == xlrd.XL_CELL_ERROR
        }
        for sheet in book.sheets()
    }
