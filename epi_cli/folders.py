"""Where epi keeps files between runs, and how it writes a file whole."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from platformdirs import user_cache_path


def cache_folder() -> Path:
    """The home of compiled code and downloaded data. It may not exist or be writable."""
    return Path(os.environ.get("EPI_CACHE_DIR") or user_cache_path("epi")).absolute()


@contextmanager
def atomic_write(path: Path) -> Iterator[Path]:
    """A temporary name that becomes `path` once the block has written to it.

    It is not from `tempfile`, whose files only their owner can read.
    """
    temporary = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield temporary
        temporary.replace(path)
    finally:
        with suppress(OSError):
            temporary.unlink()
