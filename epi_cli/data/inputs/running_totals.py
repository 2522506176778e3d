"""An input that is the `diff` of a running total, which keeps its sum whatever rows are lacking."""

import numpy as np

from epi_cli.arrays import Floats, Mask
from epi_cli.data.periods.reporting_intervals import Days
from epi_cli.data.periods.row_times import RowTimes
from epi_cli.data.request import Request
from epi_cli.data.series.absent import interval_of_rows
from epi_cli.errors import InputError
from epi_cli.spec.timeline import snap

MAX_FALLING_SHARE = 0.1
"""A column that falls in more of its rows than this is no running total."""


def every_period(name: str, times: RowTimes, request: Request, margin: int = 0) -> RowTimes:
    """The times of the rows, of those that are lacking, and of a `margin` of periods on either side."""
    days, gaps = times.days, snap(np.diff(times.days))
    interval = times.interval or interval_of_rows(times, days, request)
    usual = float(np.median(gaps))
    is_usual = np.abs(gaps - usual) < usual / 8  # As the lengths of months are.
    is_off_beat = isinstance(interval, Days) and usual > interval.spacing and is_usual.mean() > 0.5
    if is_off_beat and not (request.spec.interval or times.interval):
        raise InputError(
            f"most rows are about {usual:.0f} days apart but some are not, so {name} has no one period.",
            "Set `data.interval: 1` to have the difference per day, and do not divide it by the days.",
            key=("data",),
        )
    reach = (margin + 0.5) * interval.spacing
    days = np.union1d(days, interval.ends_between(days[0] - reach, days[-1] + reach))
    starts = None if times.starts is None else interval.starts(days)
    return RowTimes(days, starts, times.interval, times.dated_by)


def _against_the_rise(totals: Floats) -> Mask:
    """The fewest totals to pass over so that none falls: those under an earlier or over a later."""
    is_low = totals < np.maximum.accumulate(totals)
    is_high = totals > np.minimum.accumulate(totals[::-1])[::-1]
    if np.sum(np.diff(totals) < 0) > max(MAX_FALLING_SHARE * len(totals), len(totals) > 5):
        return np.zeros(len(totals), dtype=bool)
    return np.asarray(min(is_high, is_low, key=np.count_nonzero))


def filled_in(totals: Floats, has_row: Mask, no_row_is_zero: bool) -> tuple[Floats, Mask]:
    """One group's totals, with each gap and each fall bridged; and which of them are so.

    The rise over a gap is spread evenly, unless no row means that nothing was added. Then a first total
    that is no more than one period's rise starts from 0.
    """
    rows = np.arange(len(totals))
    known = rows[~np.isnan(totals)]
    if len(known) < 2:
        return totals, np.zeros(len(totals), dtype=bool)
    known = known[~_against_the_rise(totals[known])]
    filled = np.interp(rows, known, totals[known], left=np.nan, right=np.nan)
    is_spread = ~np.isin(rows, known) & ~np.isnan(filled)
    if no_row_is_zero:
        if filled[known[0]] <= 2 * (filled[known[0] + 1] - filled[known[0]]):
            filled[: known[0]] = 0.0
        latest = np.maximum.accumulate(np.where(has_row, rows, 0))
        return filled[latest], is_spread & has_row
    return filled, is_spread
