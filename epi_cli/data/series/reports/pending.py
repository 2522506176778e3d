"""Line lists whose newest cases still lack their date, as when interviews are pending.

Those cases are left out, so the newest counts fall short by more than the reports' delays can show.
"""

import json

import numpy as np

from epi_cli.arrays import Floats, Mask
from epi_cli.data.request import Request
from epi_cli.data.tables.table import Table
from epi_cli.errors import InputError, quoted

RECENT_DAYS = 7
LEAST_RISE, LEAST_SDS = 0.1, 4
"""The share that lack a date must rise by this much, and by this many binomial sds."""
MOST_DAYS_BACK = 60


def refuse_pending_dates(
    table: Table, title: str, is_undated: Mask, reported: Floats, request: Request
) -> None:
    """Refuse a list whose newest reports lack the date in column `title` far more often than the rest."""
    last = reported.max()
    if not (shares := _rise(is_undated, reported, last)):
        return
    settled = next(
        (
            day
            for day in last - np.arange(1, MOST_DAYS_BACK)
            if not _rise(is_undated, reported, day, 0.5)
        ),
        last - MOST_DAYS_BACK,
    )
    blanks = sorted(set(table.take(is_undated).cells(title)))
    raise InputError(
        f"{shares[0]:.0%} of the cases reported in the last {RECENT_DAYS} days lack {quoted(title)}, "
        f"against {shares[1]:.0%} before. Without them, the newest counts would look like a fall.",
        f"To use only the earlier reports, set `data.known_on: {request.timeline.moment(settled)}`. "
        "If those rows are no cases, leave them out with "
        f"`data.except: {json.dumps({title: blanks}, ensure_ascii=False)}`. "
        "Or count all cases by their date of report.",
        place=table.origin,
    )


def _rise(
    is_undated: Mask, reported: Floats, day: float, strictness: float = 1.0
) -> tuple[float, float] | None:
    """The shares that lack a date in the week up to a day and before it, if the first is far higher."""
    recent = is_undated[(reported <= day) & (reported > day - RECENT_DAYS)]
    earlier = is_undated[reported <= day - RECENT_DAYS]
    if not (recent.size and earlier.size):
        return None
    pooled = np.concatenate([recent, earlier]).mean()
    sd = np.sqrt(pooled * (1 - pooled) * (1 / recent.size + 1 / earlier.size))
    is_higher = recent.mean() - earlier.mean() > strictness * max(LEAST_RISE, LEAST_SDS * sd)
    return (float(recent.mean()), float(earlier.mean())) if is_higher else None
