"""Making a run folder and writing its files, each whole or not at all."""

from __future__ import annotations

import hashlib
import json
import math
import os
import platform
import re
import shutil
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from datetime import UTC, datetime
from importlib.metadata import version
from itertools import count
from pathlib import Path
from types import TracebackType
from typing import Any, Self

import numpy as np

from epi_cli.errors import ComputationError, EpiError, InputError
from epi_cli.folders import atomic_write
from epi_cli.lazy import pd
from epi_cli.store.formats import FORMAT

DEFAULT_PARENT = Path("runs")
_BUILT_ON = ("config.yaml", "data.csv", "reports.csv", "inputs/*", "chains.nc")
_PACKAGES = ("epi-cli", "numpy", "scipy", "numba")
_watchers: list[list[RunWriter]] = []


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """An atomic write of a run's file, whose failure is explained to the user."""
    try:
        with atomic_write(path) as temporary:
            yield temporary
    except OSError as error:
        raise ComputationError(
            f"{path} could not be written: {error.strerror or error}.",
            "Free some space, or choose another folder with --out. Earlier files are whole.",
        ) from None


def checksum(path: Path) -> str:
    """A file's SHA-256. Text counts as the same with either kind of line end, which git may change."""
    if path.suffix in (".csv", ".yaml"):
        return hashlib.sha256(path.read_bytes().replace(b"\r\n", b"\n")).hexdigest()
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def file_safe(name: str) -> str:
    """A user's text as part of one file name."""
    safe = re.sub(r"[^\w-]+", "-", name).strip("-")
    return safe.encode()[:120].decode(errors="ignore") or "run"


def as_text(cell: Any) -> Any:
    """A CSV cell that no spreadsheet takes for a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(tuple("=+-@'\t\r")) else cell


def _plain(value: Any) -> Any:
    """Values that strict JSON can hold."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _claim(command: str, name: str, out: Path | None) -> Path:
    """A folder that no other run has, even one started in the same second."""
    try:
        if out is not None:
            out.mkdir(parents=True, exist_ok=True)
            if any(out.iterdir()):
                raise FileExistsError
            (out / "manifest.json").touch(exist_ok=False)
            return out
        DEFAULT_PARENT.mkdir(exist_ok=True)
        stem = f"{datetime.now(UTC):%Y%m%dT%H%M%SZ}_{command}_{file_safe(name)}"
        for attempt in count(1):
            folder = DEFAULT_PARENT / (stem if attempt == 1 else f"{stem}-{attempt}")
            with suppress(FileExistsError):
                folder.mkdir()
                break
        return folder
    except FileExistsError:
        problem = f"{out or 'runs'} is already there, and is not an empty folder."
    except OSError as error:
        problem = f"the run folder cannot be made in {out or 'runs'}: {error.strerror}."
    raise InputError(problem, "Give --out a new or empty folder that you can write to.")


def _lock(folder: Path) -> ExitStack:
    """Keep other processes out, where the system has such locks. They end with the process."""
    held = ExitStack()
    try:
        import fcntl

        descriptor = os.open(folder, os.O_RDONLY)
        held.callback(os.close, descriptor)
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        held.close()
        raise InputError(
            f"another process is writing to {folder}.", "Wait for it, or stop it."
        ) from None
    except (ImportError, OSError):
        pass
    return held


@contextmanager
def watching_runs() -> Iterator[list[RunWriter]]:
    """A list that gains each run that any thread begins during the block."""
    runs: list[RunWriter] = []
    _watchers.append(runs)
    try:
        yield runs
    finally:
        _watchers.pop()


class RunWriter:
    """A run in progress. Leaving the `with` block records how it ended."""

    def __init__(
        self, command: str, name: str, seed: int, out: Path | None, is_reopened: bool = False
    ) -> None:
        self.folder = out if out and is_reopened else _claim(command, name, out)
        self._began = time.perf_counter()
        self._manifest_lock = threading.RLock()
        self.manifest: dict[str, Any] = {
            "format": FORMAT,
            "status": "running",
            "command": command,
            "name": name,
            "seed": seed,
            "started": datetime.now(UTC).isoformat(timespec="seconds"),
            "versions": {"python": platform.python_version()} | {p: version(p) for p in _PACKAGES},
            "timings": {},
        }

    def __enter__(self) -> Self:
        self._lock = _lock(self.folder)
        for runs in _watchers:
            runs.append(self)
        self.save_manifest()
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, _: TracebackType | None
    ) -> None:
        try:
            if error is None:
                self.manifest["sha256"] = self.checksums()
                self._end(status="complete")
            elif isinstance(error, Exception):
                with suppress(EpiError):
                    self._end(status="failed", error=str(error))
            else:
                self.mark_interrupted()
        finally:
            self._lock.close()

    def checksums(self) -> dict[str, str]:
        """Those of the files so far that a later command builds on."""
        files = sorted(file for pattern in _BUILT_ON for file in self.folder.glob(pattern))
        return {file.relative_to(self.folder).as_posix(): checksum(file) for file in files}

    def mark_interrupted(self) -> None:
        """Record that the run was stopped, unless it has ended. Any thread may call this."""
        with self._manifest_lock, suppress(EpiError):
            if self.manifest["status"] == "running":
                self._end(status="interrupted")

    def _end(self, **outcome: str) -> None:
        self.manifest["timings"]["total"] = round(time.perf_counter() - self._began, 3)
        self.save_manifest(**outcome)

    def save_manifest(self, **changes: Any) -> None:
        with self._manifest_lock:
            # In this order, so that a write that is interrupted does not count as made.
            self.write_json("manifest.json", self.manifest | changes)
            self.manifest |= changes

    @contextmanager
    def timing(self, stage: str) -> Iterator[None]:
        began, timings = time.perf_counter(), self.manifest["timings"]
        yield
        timings[stage] = round(timings.get(stage, 0) + time.perf_counter() - began, 3)

    def write_text(self, name: str, text: str) -> None:
        with replacing(self.folder / name) as path:
            path.write_text(text, encoding="utf-8")

    def write_bytes(self, name: str, content: bytes) -> None:
        with replacing(self.folder / name) as path:
            path.write_bytes(content)

    def copy(self, source: Path, name: str) -> None:
        with replacing(self.folder / name) as path:
            shutil.copyfile(source, path)

    def write_json(self, name: str, content: dict[str, Any]) -> None:
        self.write_text(name, json.dumps(_plain(content), indent=2, ensure_ascii=False) + "\n")

    def write_table(self, name: str, table: pd.DataFrame) -> None:
        # Most columns have few different cells, and none to guard.
        text = table.select_dtypes(exclude="number")
        risky = [
            name for name in text if any(as_text(cell) is not cell for cell in text[name].unique())
        ]
        guarded = table.assign(**{str(name): text[name].map(as_text) for name in risky})
        with replacing(self.folder / name) as path:
            guarded.to_csv(path, index=False, lineterminator="\n", encoding="utf-8")
