"""Negative counts, which come from corrections to a cumulative column. Repairs are opt-in."""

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


def repaired(
    series: dict[str, Floats], spec: DataSpec, times: Floats, timeline: Timeline, progress: Progress
) -> dict[str, Floats]:
    """The series with the repairs that the config asks for. Each looks only at earlier rows."""
    asked = (
        dict.fromkeys(series, spec.repair) if isinstance(spec.repair, str) else spec.repair or {}
    )
    for key, names in ("repair", asked), ("lookahead", spec.lookahead):
        for name in names.keys() - series.keys():
            remedy = suggest(name, series, "The series are")
            raise InputError("there is no such series.", remedy, key=("data", key, name))
    mended = dict(series)
    for name, repair in asked.items():
        values = series[name]
        if not np.any(values < 0):
            continue
        if repair == "missing":
            mended[name] = np.where(values < 0, np.nan, values)
        else:
            held = np.maximum.accumulate(np.append(0, np.nancumsum(values)))
            mended[name] = np.where(np.isnan(values), np.nan, np.diff(held))
        changed = (
            ~np.isclose(mended[name], values, equal_nan=True)
            & (times >= 0)
            & (times <= timeline.duration)
        )
        if changed.any():
            days = listing(map(timeline.moment, times[changed]), 4)
            progress.warn(f"{name} is repaired ({repair}) on {days}.")
    return mended
