"""Negative counts, which come from corrections to a cumulative column. Repairs are opt-in."""

import numpy as np

from epi_cli.arrays import Floats
from epi_cli.data.request import Request
from epi_cli.data.tables.numbers import Bounds
from epi_cli.errors import listing

REPAIRS = (
    "A cumulative column may have fallen there. Correct it; or set `data.repair: missing` to treat "
    "such counts as missing, or `data.repair: carry_forward` to hold the total until it is passed. "
    "If it is a code for an unknown value, list it under `data.missing` instead."
)


def repaired(name: str, bounds: Bounds, times: Floats, request: Request) -> Bounds:
    """A series with any repair that the config asks for. A repair looks only at earlier rows."""
    spec, timeline = request.spec, request.timeline
    repair = spec.repair.get(name) if isinstance(spec.repair, dict) else spec.repair
    is_censored = bounds.low < bounds.high
    values = np.where(is_censored, np.nan, bounds.low)
    if repair is None or not np.any(values < 0):
        return bounds
    mended = np.where(values < 0, np.nan, values)
    if repair == "carry_forward":
        held = np.maximum.accumulate(np.append(0, np.nancumsum(values)))
        mended = np.where(np.isnan(values), np.nan, np.diff(held))
    changed = (
        ~np.isclose(mended, values, equal_nan=True) & (times >= 0) & (times <= timeline.duration)
    )
    if changed.any():
        request.progress.note(
            "repaired",
            f"{name} is repaired ({repair}) on {listing(map(timeline.moment, times[changed]), 4)}.",
        )
    return Bounds(*(np.where(is_censored, side, mended) for side in bounds))
