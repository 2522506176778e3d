"""Weekly totals in a daily table, which has zeros on the other six days."""

from dataclasses import replace

import numpy as np

from epi_cli.data.dataset import Observations
from epi_cli.data.periods.spacing import LEAST_TELLING_SUM
from epi_cli.data.request import Request

FEWEST_WEEKS = 4
LEAST_GAP = 5
"""A holiday may move a weekly report by a day or two."""


def with_weeks_for_zeros(name: str, series: Observations, request: Request) -> Observations:
    """A series of counts in which each of the weekly reports that it ends with covers its week."""
    if request.spec.has_own_interval(name) or request.spec.line_list:
        return series
    reports = np.flatnonzero(series.values > 0)
    gaps = np.diff(series.ends[reports])
    first = np.flatnonzero(np.append(True, gaps < LEAST_GAP))[-1]
    reports, gaps = reports[first:], gaps[first:]
    is_weekly = np.sum(gaps == 7) >= max(FEWEST_WEEKS - 1, 0.7 * len(gaps))
    if not is_weekly or series.values[reports].sum() < LEAST_TELLING_SUM:
        return series
    if not np.all((series.ends - series.starts)[reports] == 1) or np.any(np.diff(reports) == 1):
        return series

    starts, is_kept = series.starts.copy(), np.arange(len(series.ends)) <= reports[0]
    starts[reports[1:]] = series.ends[reports[:-1]]
    if first == 0:  # No daily report came before, so the first is a week's too.
        starts[reports[0]] = series.ends[reports[0]] - 7
        is_kept[:] = False
    is_kept[reports] = True
    since_last = series.ends - series.ends[reports[-1]]
    is_empty_week = (since_last > 0) & (since_last % 7 == 0)
    starts[is_empty_week] = series.ends[is_empty_week] - 7
    request.progress.note(
        "weekly-zeros",
        f"From {request.timeline.moment(series.ends[reports[0]])} on, {name} has one count a week and 0 "
        f"on the other days, so each is read as its week's. If each row is for its own day, set "
        f"`data.interval: {{{name}: 1}}`.",
    )
    return replace(series, starts=starts).take(is_kept | is_empty_week)
