"""Negative counts, which come from corrections to a cumulative column. Repairs are opt-in."""

from collections.abc import Collection

import numpy as np

from epi_cli.arrays import Floats
from epi_cli.errors import InputError, listing, suggest
from epi_cli.progress import Progress
from epi_cli.spec.schema import DataSpec
from epi_cli.spec.timeline import Timeline

REPAIRS = (
    "A cumulative column may have fallen there. Correct it; or set `data.repair: missing` to treat "
    "such counts as missing, or `data.repair: carry_forward` to hold the total until it is passed."
)


def check_names(spec: DataSpec, series: Collection[str]) -> None:
    by_name = spec.repair if isinstance(spec.repair, dict) else {}
    for key, names in ("repair", by_name), ("lookahead", spec.lookahead):
        for name in names.keys() - set(series):
            remedy = suggest(name, series, "The series are")
            raise InputError("there is no such series.", remedy, key=("data", key, name))


def repaired(
    name: str, values: Floats, spec: DataSpec, times: Floats, timeline: Timeline, progress: Progress
) -> Floats:
    """A series with any repair that the config asks for. A repair looks only at earlier rows."""
    repair = spec.repair.get(name) if isinstance(spec.repair, dict) else spec.repair
    if repair is None or not np.any(values < 0):
        return values
    mended = np.where(values < 0, np.nan, values)
    if repair == "carry_forward":
        held = np.maximum.accumulate(np.append(0, np.nancumsum(values)))
        mended = np.where(np.isnan(values), np.nan, np.diff(held))
    changed = (
        ~np.isclose(mended, values, equal_nan=True) & (times >= 0) & (times <= timeline.duration)
    )
    if changed.any():
        progress.warn(
            f"{name} is repaired ({repair}) on {listing(map(timeline.moment, times[changed]), 4)}."
        )
    return mended
