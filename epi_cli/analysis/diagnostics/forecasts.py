"""Reasons not to trust a forecast whose fit went well."""

from itertools import groupby
from typing import NamedTuple

import numpy as np

from epi_cli.arrays import Floats
from epi_cli.data.dataset import Observations
from epi_cli.errors import listing
from epi_cli.model.outputs import Output
from epi_cli.spec.dimensions import base_name
from epi_cli.spec.timeline import Timeline

MAX_EXCESS = 20
"""A 99% quantile may be this many times the greater of its median and the highest value seen."""
SMALLEST_COUNT = 5


class ForecastSeries(NamedTuple):
    """One stratum of a series: the rows that were fitted, and its forecast."""

    output: Output
    fitted: Observations
    spacing: float
    """The days from one row to the next."""
    times: Floats
    values: Floats
    """(paths, times)."""


class _Excess(NamedTuple):
    ratio: float
    name: str
    time: float
    top: float
    median: float
    seen: float


def _excess_of(series: ForecastSeries) -> _Excess | None:
    """Where a forecast's 99% quantile is furthest over its limit, if it ever is."""
    seen, is_count = np.nanmax(series.fitted.low, initial=0.0), series.output.has_total
    if not (is_count or seen > 0) or not np.isfinite(series.values).any():
        return None
    median, top = np.quantile(
        np.nan_to_num(series.values, nan=0.0, posinf=1e300), [0.5, 0.99], axis=0
    )
    ratios = top / (MAX_EXCESS * np.maximum(median, max(seen, SMALLEST_COUNT if is_count else 0)))
    row = int(np.argmax(ratios))
    if ratios[row] <= 1:
        return None
    return _Excess(ratios[row], series.output.name, series.times[row], top[row], median[row], seen)


def implausible_quantiles(all_series: list[ForecastSeries], timeline: Timeline) -> list[str]:
    """A sentence for each series whose upper quantiles are implausibly large."""
    sentences = []
    for _, strata in groupby(all_series, lambda series: base_name(series.output.name)):
        if excesses := list(filter(None, map(_excess_of, strata))):
            worst = max(excesses)
            others = [excess.name for excess in excesses if excess is not worst]
            sentences.append(
                f"The upper quantiles of {worst.name} are implausibly large: on "
                f"{timeline.moment(worst.time)} the 99% quantile is {worst.top:,.0f}, where the "
                f"median is {worst.median:,.0f} and the highest value fitted is {worst.seen:,.0f}. "
                + (f"So are those of {listing(others, 4)}. " if others else "")
                + "Let any random_walk revert to a mean, or narrow the prior of its sd."
            )
    return sentences


def stale_data(all_series: list[ForecastSeries], deadline: float, timeline: Timeline) -> list[str]:
    """For a hub's round: a sentence if some strata's newest values are much older than the deadline."""
    lasts = {}
    for series in all_series:
        last = series.fitted.ends[series.fitted.is_present].max(initial=-np.inf)
        if deadline - last > 2 * max(series.spacing, 7):
            lasts[series.output.name] = last
    if not lasts:
        return []
    newest = max(lasts.values())
    since = f"after {timeline.moment(newest)}" if newest >= 0 else "in the span"
    return [
        f"There is no value of {listing(lasts, 4)} {since}, though the round's deadline is "
        f"{timeline.moment(deadline)}. Check that the file is up to date."
    ]
