"""Bringing the records of a run folder up to date as they are read. The folder itself is never changed.

Every folder that a release wrote must open, so this is the one place that knows what they lack.
"""

from collections.abc import Iterable
from copy import deepcopy
from typing import Any

from epi_cli.analysis.verdict import CHAINS_APART, HOPELESS_R_HAT
from epi_cli.errors import InputError
from epi_cli.findings import Severity, found

FORMAT = 1

Record = dict[str, Any]

TEXT_KEYS = {
    Severity.FAILURE: "problems",
    Severity.MAJOR: "doubts",
    Severity.MINOR: "cautions",
    Severity.NOTE: "adjustments",
    Severity.WARNING: "warnings",
}
"""The keys of `results.json` that list the findings as plain text."""

_LATER_RESULTS: dict[str, Record] = {
    "fit": {"adjustments": [], "course": {}, "doubts": []},
    "predict": {"counted_over": {}, "doubts": []},
    "combine": {"counted_over": {}},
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
    if data := manifest.get("data"):
        data.setdefault("findings", _without_codes(data.get("doubts", ()), Severity.WARNING))
        if "series_sha256" in data:
            manifest.setdefault("sha256", {"data.csv": data["series_sha256"]})
    return manifest


def current_results(results: Record, command: str) -> Record:
    results = deepcopy(_LATER_RESULTS.get(command, {})) | results
    if not any("code" in finding for finding in results.get("findings", ())):
        results["findings"] = [
            finding
            for severity, key in TEXT_KEYS.items()
            for finding in _without_codes(results.get(key, ()), severity)
        ]
        if (results.get("max_r_hat") or 0) > HOPELESS_R_HAT and results["problems"]:
            results["findings"][0]["code"] = CHAINS_APART
    return results


def _without_codes(texts: Iterable[str], severity: Severity) -> list[Record]:
    return [finding.record() for finding in found(severity, "", texts)]
