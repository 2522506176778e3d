"""The results of the tasks that are done, kept until all are, so that a run that is killed goes on."""

import hashlib
import pickle
import shutil
from collections.abc import Mapping
from contextlib import suppress
from importlib.metadata import version
from typing import Any

from epi_cli.folders import atomic_write, cache_folder


class Memory:
    """It lies in the user's cache and not in a run folder, since only a trusted file may be unpickled.

    `checksums` are those of the run's config and data, which decide each task's result.
    """

    def __init__(self, checksums: Mapping[str, str]) -> None:
        identity = repr((sorted(checksums.items()), version("epi-cli")))
        self.folder = (
            cache_folder() / "unfinished" / hashlib.sha256(identity.encode()).hexdigest()[:20]
        )

    def recall(self, number: int) -> Any:
        """A task's result, or None."""
        with suppress(OSError):
            return pickle.loads((self.folder / str(number)).read_bytes())
        return None

    def keep(self, number: int, result: Any) -> None:
        with suppress(OSError), atomic_write(self.folder / str(number)) as file:
            file.write_bytes(pickle.dumps(result))

    def forget(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)
