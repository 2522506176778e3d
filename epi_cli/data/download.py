"""Downloading a file."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from urllib.parse import urlsplit

from epi_cli.data.table import MAX_FILE_BYTES
from epi_cli.errors import InputError
from epi_cli.progress import Progress

TIMEOUT_SECONDS = 5


@contextmanager
def local_file(text: str, path: Path, progress: Progress) -> Iterator[Path]:
    """`path`; or, if the text is a URL, a copy that is fetched afresh and lasts for the block."""
    if not text.lower().startswith(("http://", "https://")):
        yield path
        return
    name = (
        re.sub(r"[^\w.-]", "_", urlsplit(text).path.rpartition("/")[2])[-60:].strip(".") or "data"
    )
    with TemporaryDirectory() as folder:
        remedy = "Check the address, or download the file and give its path."
        yield download(text, Path(folder, name), None, progress, remedy)


def download(url: str, path: Path, sha256: str | None, progress: Progress, remedy: str) -> Path:
    import pooch

    pooch.get_logger().setLevel("ERROR")
    downloader = pooch.HTTPDownloader(progressbar=_Bar(url, progress), timeout=TIMEOUT_SECONDS)
    try:
        return Path(pooch.retrieve(url, sha256, path.name, path.parent, None, downloader))
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(f"{url} could not be downloaded: {_reason(error)}.", remedy) from None


def _reason(error: Exception) -> str:
    if not isinstance(error, OSError):
        return "what arrived does not have the known SHA-256"
    if (response := getattr(error, "response", None)) is not None:
        return f"the server answered {response.status_code}"
    return str(error.strerror or "there is no connection")


class _Bar:
    """The progress bar that pooch expects."""

    def __init__(self, url: str, progress: Progress) -> None:
        self.url = url
        self.progress = progress
        self.total = 0
        self.done = 0

    def update(self, amount: int) -> None:
        if not self.done:
            self.progress.stage(f"Downloading {self.url}", self.total or None)
        self.done += amount
        if max(self.done, self.total) > MAX_FILE_BYTES:
            raise InputError(
                f"{self.url} is larger than {MAX_FILE_BYTES // 2**20} MB.", "Use a smaller file."
            )
        self.progress.advance(amount)

    def reset(self) -> None:
        self.done = 1  # At the end, pooch counts the whole file once more.

    def close(self) -> None:
        pass
