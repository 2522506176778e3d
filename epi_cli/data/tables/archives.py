"""Unpacking compressed files without letting a small one fill the memory."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from pathlib import Path

from epi_cli.data.tables.table import MAX_FILE_BYTES, chosen_part
from epi_cli.errors import InputError

_OPENERS = ((b"\x1f\x8b", gzip.open), (b"BZh", bz2.open), (b"\xfd7zXZ\x00", lzma.open))
_CLUTTER = re.compile(r"/$|^__MACOSX/|(^|/)\.")
_DOCUMENT = re.compile(r"(^|/)(readme|licen[cs]e)|\.(md|pdf|html?|docx?|json|xml)$", re.IGNORECASE)


def too_large(path: Path) -> InputError:
    return InputError(
        f"the file unpacks to more than {MAX_FILE_BYTES // 2**20} MB.",
        "Keep only the rows and columns that you need.",
        place=str(path),
    )


def _damaged(path: Path) -> InputError:
    return InputError("the file is damaged or cut short.", "Get it again.", place=str(path))


def unpacked(content: bytes, path: Path) -> bytes:
    """The content of a gzip, bzip2 or xz file; and any other content as it is."""
    for mark, opener in _OPENERS:
        if content.startswith(mark):
            try:
                with opener(io.BytesIO(content)) as file:
                    content = bytes(file.read(MAX_FILE_BYTES + 1))
            except (OSError, EOFError, zlib.error, lzma.LZMAError):
                raise _damaged(path) from None
            if len(content) > MAX_FILE_BYTES:
                raise too_large(path)
    return content


def zipped_table(content: bytes, path: Path, part: str | None) -> tuple[bytes, str] | None:
    """The content and the name of the table in a zip file; or None if it is no zip, or a workbook."""
    if not content.startswith(b"PK\x03\x04"):
        return None
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            names = archive.namelist()
            if {"[Content_Types].xml", "content.xml", "xl/workbook.xml"} & {*names}:
                return None
            files = [name for name in names if not _CLUTTER.search(name)]
            tables = [name for name in files if not _DOCUMENT.search(name)] or files
            if not tables:
                raise InputError("the zip file is empty.", "Get it again.", place=str(path))
            name = chosen_part(files if part in files else tables, part, "files", path)
            with archive.open(name) as file:
                inner = file.read(MAX_FILE_BYTES + 1)
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, lzma.LZMAError, OSError, EOFError, ValueError):
        raise _damaged(path) from None
    except RuntimeError:
        raise InputError(
            "the zip file has a password or an unknown compression.", "Unpack it.", place=str(path)
        ) from None
    if len(inner) > MAX_FILE_BYTES:
        raise too_large(path)
    return inner, name
