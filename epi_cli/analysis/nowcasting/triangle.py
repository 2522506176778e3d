"""The reporting triangle: each period's value at each age."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from epi_cli.arrays import Floats, Integers, Mask
from epi_cli.data.dataset import Observations

MAX_AGE_DAYS = 120
FEWEST_AGES = 12
"""Changes count up to the age of `MAX_AGE_DAYS`, or of this many steps if that is longer."""
HISTORY = 120
"""The number of the latest steps that are learnt from."""
SHORTEST_MONTH, CALENDAR_SLACK = 28, 3
"""In days. The second is how far the ends of months stray from even steps."""


@dataclass(frozen=True, kw_only=True)
class Triangle:
    """One series in all its strata. A *step* is the usual time between two publications."""

    values: Floats
    """(rows, ages a step apart), with NaN where a value was unknown or lies in the future.

    The last age is the greatest at which any value has changed.
    """
    ages_now: Integers
    """(rows,): the column that each row has reached. It may lie past the last."""
    behind: Integers
    """(rows,): how many steps before the newest publication each row's stratum last had one."""
    ends: Floats
    """(rows,): the end of each row's period."""
    strata: Integers
    """(rows,): the number of each row's stratum."""
    step: float

    @property
    def is_open(self) -> Mask:
        """The rows that may still change."""
        return np.asarray(self.ages_now < self.values.shape[1] - 1)

    @property
    def latest(self) -> Floats:
        """(rows,): each value as it stands now, or at the last age."""
        ages = self.ages_now.clip(0, self.values.shape[1] - 1)
        return np.asarray(self.values[np.arange(len(ages)), ages])


def triangle_of(strata: Sequence[Observations]) -> Triangle | None:
    """The triangle of the rows that have a value, or None if none of them was ever changed."""
    reports = [stratum.reports for stratum in strata if stratum.reports is not None]
    published = np.unique(np.concatenate([history.published for history in reports]))
    if len(published) < 2:
        return None
    step = float(np.round(np.quantile(np.diff(published), 0.5, method="lower")))
    even = partial(_on_even_clock, published, step)
    reports = [
        replace(each, ends=even(each.ends), days=even(each.days), published=even(each.published))
        for each in reports
    ]
    published, now = even(published), even(published)[-1]
    oldest = max(int(MAX_AGE_DAYS / step), FEWEST_AGES)
    rows = [
        series.ends[series.is_present & (even(series.ends) > now - (HISTORY + oldest) * step)]
        for series in strata
    ]
    ends = np.concatenate(rows)
    if not len(ends):
        return None
    youngest = min(np.min(history.days - history.ends, initial=0) for history in reports) // step
    row_now = np.repeat(
        [history.published.max(initial=0) for history in reports], list(map(len, rows))
    )
    ages, ages_now = np.arange(youngest, oldest + 1), (row_now - even(ends)) // step
    blocks = []
    for history, row_ends in zip(reports, map(even, rows), strict=True):
        # The last day on which each row had each age.
        days = row_ends[:, None] + (ages + 1) * step - 1e-6
        low, high = history.on(row_ends[:, None], days)
        blocks.append(np.where((low == high) & ~_is_skipped(published, days, step), low, np.nan))
    values = np.where(ages <= ages_now[:, None], np.vstack(blocks), np.nan)
    is_recent = ages_now[:, None] - ages[1:] < HISTORY
    changing = np.flatnonzero(np.any((np.abs(np.diff(values)) > 0) & is_recent, axis=0))
    if not len(changing):
        return None
    first = int(np.isfinite(values).any(axis=0).argmax())
    return Triangle(
        values=values[:, first : changing[-1] + 2],
        ages_now=(ages_now - youngest - first).astype(np.int64),
        behind=np.round((now - row_now) / step).astype(np.int64),
        ends=ends,
        strata=np.repeat(np.arange(len(rows)), list(map(len, rows))),
        step=step,
    )


def _on_even_clock(published: Floats, step: float, days: Floats) -> Floats:
    """Days on a clock by which monthly or rarer releases are whole steps apart, as weekly ones are."""
    if step < SHORTEST_MONTH:
        return days

    def whole(steps: Floats, slack: float) -> Floats:
        is_near = (np.abs(steps - np.round(steps)) * step <= slack) & (steps > 0.5)
        return np.where(is_near, np.round(steps), steps)

    gaps = whole(np.diff(published) / step, step / 4)
    spacing = np.ptp(published) / gaps.sum()
    within = np.interp(days, published, np.append(0.0, np.cumsum(gaps)))
    before = whole(np.maximum(published[0] - days, 0) / spacing, CALENDAR_SLACK)
    after = np.maximum(days - published[-1], 0) / spacing
    return np.asarray(step * (within - before + after))


def _is_skipped(published: Floats, days: Floats, step: float) -> Mask:
    """Whether a weekly or rarer release was left out in the step up to each day.

    That tells nothing of how values change from one release to the next. With daily releases, the days
    without one recur, and are learnt as weekdays.
    """
    releases = np.searchsorted(published, days) - np.searchsorted(published, days - step)
    return np.asarray((releases == 0) & (step >= 7))
