"""What the gaps between rows show of the length of their periods."""

from datetime import date
from itertools import groupby

import numpy as np

from epi_cli.arrays import Floats
from epi_cli.data.periods.reporting_intervals import are_multiples, commonest, regular_spacing
from epi_cli.spec.timeline import Timeline, snap

LEAST_TELLING_SUM = 20
"""Counts that add up to less than this say little about the length of their periods."""


def months_between(days: Floats, timeline: Timeline) -> int:
    """The usual number of months between rows that all fall on one day of the month, or else 0."""
    if not isinstance(timeline.start, date) or len(days) < 2 or np.diff(days).min() < 28:
        return 0
    dates = [timeline.date_of(day) for day in days]
    are_month_ends = all(timeline.date_of(day + 1).day == 1 for day in days)
    share_a_day = len({each.day for each in dates}) == 1 and (dates[0].day == 1 or len(days) > 2)
    if not (are_month_ends or share_a_day):
        return 0
    months = np.array([12.0 * each.year + each.month for each in dates])
    return int(regular_spacing(months) or np.gcd.reduce(np.diff(months).astype(np.int64)))


def period_lengths(days: Floats, values: Floats, is_dated_by_start: bool) -> Floats | None:
    """The days that each row's period lasts, or None if the rows are too uneven to tell.

    A period lasts as long as the commonest gap, so a row that is left out lengthens no other.
    There are two exceptions: a stretch of rows with a longer interval, and a short last period.
    """
    if is_dated_by_start:
        # Time run backwards turns first days into last days, and a short first period into a last.
        lengths = period_lengths(-days[::-1], values[::-1], False)
        return None if lengths is None else lengths[::-1]
    gaps = snap(np.diff(days))
    lengths = _steady_lengths(days, values)
    if len(gaps) > 1 and gaps[-1] < (gaps[-2] if lengths is None else lengths[-2]):
        earlier = _steady_lengths(days[:-1], values[:-1])
        if earlier is not None and gaps[-1] < earlier[-1] and (len(gaps) > 2 or gaps[0] == 7):
            return np.append(earlier, gaps[-1])
    return lengths


def _steady_lengths(days: Floats, values: Floats) -> Floats | None:
    gaps = snap(np.diff(days))
    usual = regular_spacing(days)
    shortest = usual or float(gaps.min())
    if not are_multiples(gaps, shortest).all():
        return None
    if usual is None and not np.any((gaps[1:] == shortest) & (gaps[:-1] == shortest)):
        return None
    lengths = np.full(len(gaps), shortest)
    for gap in np.unique(gaps[gaps > shortest]):
        first = 0
        for is_multiple, run in groupby(are_multiples(gaps, gap)):
            stretch = slice(first, first + len(list(run)))
            first = stretch.stop
            if is_multiple and _is_longer_interval(gaps, lengths, values[1:], stretch, gap):
                lengths[stretch] = gap
    if usual is None and commonest(gaps) not in lengths:
        return None
    return np.append(lengths[0], lengths)


def _is_longer_interval(
    gaps: Floats, lengths: Floats, values: Floats, stretch: slice, gap: float
) -> bool:
    """Whether a stretch of long gaps is a longer reporting interval, and not rows left out.

    Counts over longer periods are larger in proportion, so the values on either side of the change
    decide where they are large enough. Otherwise a long stretch does.
    """
    count, ratio = np.sum(gaps[stretch] == gap), gap / lengths[stretch].min()
    if count < 2:
        return False
    is_long = count >= (3 if ratio >= 4 else 6)
    if stretch.start > 0:
        value, beside = values[stretch.start], values[max(stretch.start - 3, 0) : stretch.start]
    else:
        value, beside = values[stretch.stop - 1], values[stretch.stop : stretch.stop + 3]
    beside = beside[np.isfinite(beside)]
    if not (beside.size and value + beside.sum() >= LEAST_TELLING_SUM):
        return bool(is_long)
    return bool(value > np.sqrt(ratio) * beside.mean() and (is_long or ratio >= 4))


def evidence_of_accumulation(days: Floats, values: Floats, length: float) -> float:
    """The log likelihood ratio that a value after a gap covers all of it, and not one period.

    Under the right reading, the log of the count per period is the smoother. Its n second differences
    are worth about n / 2 independent ones.
    """
    periods = np.append(1.0, np.maximum(np.diff(days) / length, 1.0))
    periods, values = periods[values >= 0], values[values >= 0]
    if len(values) < 3 or values[periods > 1.5].sum() < LEAST_TELLING_SUM:
        return 0.0
    as_read, spread = (np.diff(np.log((values + 1) / each), 2) for each in (1.0, periods))
    return float(len(spread) / 4 * np.log((as_read @ as_read + 1e-6) / (spread @ spread + 1e-6)))
