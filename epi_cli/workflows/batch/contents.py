"""All that a task's results depend on: its config, with each file that it reads known by its content."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from epi_cli.errors import InputError, Key
from epi_cli.spec.config import Config
from epi_cli.spec.document import Attachment
from epi_cli.workflows.shared.job import Job

_OF_A_FIT = ("config.yaml", "data.csv", "chains.nc")
_EARLIER_FITS = (("fit", "start"), ("fit", "priors_from", "run"))


def _holder(written: Any, key: Key) -> Any:
    """The mapping in which a key has a text, or None."""
    for part in key[:-1]:
        written = written[int(part)] if isinstance(written, list) else (written or {}).get(part)
        if not isinstance(written, dict | list):
            return None
    return written if isinstance(written.get(key[-1]), str) else None


def by_content(
    config: Config, digest: Callable[[Path], str], is_variation: bool = False
) -> dict[str, Any]:
    """The config with a digest in place of the path of each local file, and of each earlier fit."""
    spec, written = config.spec, config.spec.model_dump()
    tables = [(*key, "path") for key in (*spec.tables, *spec.files)]
    for key in *tables, ("solver", "graph", "path"), ("predict", "hub", "tasks"):
        holder, table = _holder(written, key), config.table_at(key)
        if holder and isinstance(table, Attachment):
            holder[key[-1]] = hashlib.sha256(table.content).hexdigest()
        elif holder and isinstance(table, Path) and table.is_file():
            holder[key[-1]] = digest(table)
    if is_variation:
        return written
    for key in _EARLIER_FITS:
        if holder := _holder(written, key):
            holder[key[-1]] = _earlier_fit(config.path_at(key), digest)
    variations: list[Key] = [("scenarios", name) for name in spec.scenarios]
    variations += [("fit", "priors_from", "set")] * bool(
        spec.fit.priors_from and spec.fit.priors_from.set
    )
    for key in variations:
        with suppress(InputError):  # The task itself will say what is wrong.
            written[repr(key)] = by_content(config.overridden(key), digest, is_variation=True)
    return written


def _earlier_fit(path: Path, digest: Callable[[Path], str]) -> Any:
    if path.is_dir():
        return [digest(path / name) for name in _OF_A_FIT if (path / name).is_file()]
    try:
        return by_content(Job.load(path, jobs=1).config, digest, is_variation=True)
    except InputError:
        return str(path)
