"""Negative counts, which come from corrections to a cumulative column. Repairs are opt-in."""

import numpy as np

from epi_cli.arrays import Floats, first_flagged
from epi_cli.data.periods.spacing import LEAST_TELLING_SUM
from epi_cli.data.request import Request
from epi_cli.data.tables.numbers import Bounds
from epi_cli.errors import InputError, listing

RESTARTS = (
    "If the total starts again, as one for the year to date does, write the series as "
    "`ifelse(diff(TOTAL) < 0, TOTAL, diff(TOTAL))`."
)
REPAIRS = (
    "A cumulative column may have fallen there. Correct it; or set `data.repair: missing` to treat "
    "such counts as missing, or `data.repair: carry_forward` to hold the total until it is passed. "
    "If it is a code for an unknown value, list it under `data.missing` instead. " + RESTARTS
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
        _refuse_restart(name, values, times, request)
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


def _refuse_restart(name: str, values: Floats, times: Floats, request: Request) -> None:
    """A total that loses most of itself, and does not win it back at once, has started again."""
    before, following = np.nancumsum(values) - values, np.append(values[1:], np.nan)
    is_restart = (
        (before >= LEAST_TELLING_SUM) & (-values > 0.75 * before) & (following < -values / 2)
    )
    if (row := first_flagged(is_restart & (times <= request.timeline.duration))) is not None:
        raise InputError(
            f"the total behind {name} loses most of itself on {request.timeline.moment(times[row])}, so "
            "holding it would put 0 for the counts that follow.",
            f"{RESTARTS} If it was recounted, set `data.repair: missing`.",
            key=("data", "repair"),
        )
