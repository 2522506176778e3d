"""Getting hold of the file that a config names, by its source, its path or its URL."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from epi_cli.data.tables.download import local_file
from epi_cli.data.tables.sources import SOURCES, fetch, sha256_of
from epi_cli.progress import Progress
from epi_cli.spec.config import at_key


@contextmanager
def opened(
    source: str | None, written: str | None, given: Path, progress: Progress
) -> Iterator[tuple[Path, dict[str, Any]]]:
    """The file on this machine, and a record of where it came from, which is whole after the block.

    `written` is the path or URL as the config has it, and `given` is where that path leads.
    """
    provenance: dict[str, Any] = {}
    with at_key("data", "source" if source else "path"):
        if source is not None:
            given = fetch(source, progress)
            provenance |= {"credit": SOURCES[source].credit, "licence": SOURCES[source].licence}
        with local_file(written or "", given, progress) as path:
            provenance["file"] = str(given if path == given else written)
            yield path, provenance
            provenance["sha256"] = sha256_of(path)
