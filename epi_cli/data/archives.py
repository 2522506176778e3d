"""Unpacking compressed files without letting a small one fill the memory."""

import bz2
import gzip
import io
import lzma
import zlib
from pathlib import Path

from epi_cli.data.table import MAX_FILE_BYTES
from epi_cli.errors import InputError

_OPENERS = ((b"\x1f\x8b", gzip.open), (b"BZh", bz2.open), (b"\xfd7zXZ\x00", lzma.open))


def too_large(path: Path) -> InputError:
    return InputError(
        f"the file unpacks to more than {MAX_FILE_BYTES // 2**20} MB.",
        "Keep only the rows and columns that you need.",
        place=str(path),
    )


def unpacked(content: bytes, path: Path) -> bytes:
    """The content of a gzip, bzip2 or xz file; and any other content as it is."""
    for mark, opener in _OPENERS:
        if content.startswith(mark):
            try:
                with opener(io.BytesIO(content)) as file:
                    content = bytes(file.read(MAX_FILE_BYTES + 1))
            except (OSError, EOFError, zlib.error, lzma.LZMAError):
                raise InputError(
                    "the file is damaged or cut short.", "Get it again.", place=str(path)
                ) from None
            if len(content) > MAX_FILE_BYTES:
                raise too_large(path)
    return content
