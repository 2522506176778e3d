"""Choosing the reader for a file."""

from pathlib import Path

from epi_cli.data.delimited import read_delimited
from epi_cli.data.r_frames import read_r_frame
from epi_cli.data.table import MAX_FILE_BYTES, Table
from epi_cli.errors import InputError
from epi_cli.spec.text import read_bytes

_BINARY_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"PAR1")


def read_table(path: Path, landmarks: list[str], encoding: str | None = None) -> Table:
    """The table in a file. `landmarks` are names of columns that it is expected to have."""
    content = read_bytes(path, MAX_FILE_BYTES)
    if path.suffix.lower() in (".rdata", ".rda", ".rds"):
        return read_r_frame(content, path)
    if content.startswith(_BINARY_MARKS):
        raise InputError("this is not a text file.", "Save the table as CSV.", place=str(path))
    return read_delimited(content, path, landmarks, encoding)
