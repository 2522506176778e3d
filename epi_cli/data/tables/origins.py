"""Getting hold of the file that a config names, by its source, its path or its URL."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from epi_cli.data.tables.download import local_file
from epi_cli.data.tables.sources import SOURCES, fetch, sha256_of
from epi_cli.progress import Progress
from epi_cli.spec.config import at_key
from epi_cli.spec.document import Attachment


@contextmanager
def opened(
    source: str | None, written: str | None, given: Path | Attachment, progress: Progress
) -> Iterator[tuple[Path, dict[str, Any]]]:
    """The file on this machine, and a record of where it came from, which is whole after the block.

    `written` is the path or URL as the config has it, and `given` is where that path leads.
    """
    provenance: dict[str, Any] = {}
    with at_key("data", "source" if source else "path"):
        if source is not None:
            given = fetch(source, progress)
            provenance |= {"credit": SOURCES[source].credit, "licence": SOURCES[source].licence}
        with (
            local_file(written or "", given, progress)
            if isinstance(given, Path)
            else attached_file(given)
        ) as path:
            provenance["file"] = str(given if path == given else written)
            yield path, provenance
            provenance["sha256"] = sha256_of(path)


@contextmanager
def attached_file(table: Attachment) -> Iterator[Path]:
    """A file that holds the table, and lasts for the block."""
    with TemporaryDirectory() as folder:
        path = Path(folder, "table.parquet")
        path.write_bytes(table.content)
        yield path
