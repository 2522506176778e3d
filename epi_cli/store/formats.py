"""Bringing the records of a run folder up to date as they are read. The folder itself is never changed.

Every folder that a release wrote must open, so this is the one place that knows what they lack.
"""

from copy import deepcopy
from typing import Any

from epi_cli.errors import InputError

FORMAT = 1

Record = dict[str, Any]

_LATER_RESULTS: dict[str, Record] = {
    "fit": {"adjustments": [], "course": {}, "doubts": []},
    "predict": {"counted_over": {}, "doubts": []},
    "optimize": {"doubts": []},
    "sweep": {"doubts": []},
}
"""By command, the keys that `results.json` has gained, with their values for a run from before."""


def current_manifest(manifest: Record, place: str) -> Record:
    if manifest.get("format") != FORMAT:
        raise InputError(
            f"{place} is in format {manifest.get('format')}, and this epi reads {FORMAT}.",
            "Upgrade epi.",
        )
    if "data" in manifest:
        manifest["data"].setdefault("doubts", [])
    return manifest


def current_results(results: Record, command: str) -> Record:
    return deepcopy(_LATER_RESULTS.get(command, {})) | results
