"""Choosing the reader for a file, by its content."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from epi_cli.data.tables.archives import unpacked, zipped_table
from epi_cli.data.tables.delimited import read_delimited
from epi_cli.data.tables.parquet import read_parquet
from epi_cli.data.tables.r_frames import read_r_frame
from epi_cli.data.tables.spreadsheets import read_workbook
from epi_cli.data.tables.table import MAX_FILE_BYTES, Table
from epi_cli.spec.text import read_bytes

_kept: ContextVar[dict[Path, Table] | None] = ContextVar("kept_tables", default=None)


@contextmanager
def reading_once() -> Iterator[None]:
    """Within this, a file stays as it was first read. That suits one large table under many keys."""
    token = _kept.set({})
    try:
        yield
    finally:
        _kept.reset(token)


def read_table(
    path: Path, landmarks: list[str] | None, encoding: str | None = None, sheet: str | None = None
) -> Table:
    """The table in a file. `landmarks` are columns that it is expected to have; a matrix has None."""
    kept = _kept.get()
    if kept is None:
        return _read(path, landmarks, encoding, sheet)
    if path.absolute() not in kept:
        kept[path.absolute()] = _read(path, landmarks, encoding, sheet)
    return kept[path.absolute()]


def _read(
    path: Path, landmarks: list[str] | None, encoding: str | None, sheet: str | None
) -> Table:
    content = unpacked(read_bytes(path, MAX_FILE_BYTES), path)
    if zipped := zipped_table(content, path, sheet):
        content, name = zipped
        path, sheet = path / name.lstrip("/"), None if sheet == name else sheet
        content = unpacked(content, path)
    is_from_r = content.startswith((b"RDX", b"RDA", b"X\n\0\0\0"))
    if is_from_r or path.suffix.lower() in (".rdata", ".rda", ".rds"):
        return read_r_frame(content, path, sheet)
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return read_workbook(content, path, landmarks, sheet)
    if content.startswith(b"PAR1"):
        return read_parquet(content, path)
    return read_delimited(content, path, landmarks, encoding)
