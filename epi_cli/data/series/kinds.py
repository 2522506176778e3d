"""What a column's values show it to be: new events, a running total of them, or a level."""

from enum import Enum

import numpy as np

from epi_cli.arrays import Floats

FEWEST_RISES = 5
MANY_RISES, MANY_DAILY_RISES = 14, 10
"""Overdispersed counts of new events do not rise this many times with hardly a fall."""
SURE_RISES = 60
"""Nor does any epidemic grow for so long that even Poisson counts would."""
MOST_FALLS = 0.1
"""The share of a running total's changes that may be corrections downwards."""
SMOOTH, ROUGH = 0.3, 3.0
"""Between these dispersions, a series scatters as Poisson counts do."""
FEWEST_LEVELS, MANY_LEVELS = 12, 20
LEAST_OF_A_CENSUS = 0.025
"""People come and go at random, so a census has at least this dispersion."""
LEAST_DAILY_SCATTER = 0.03
"""However large, an agency's daily counts stray from their neighbours by more than this share."""


class Kind(Enum):
    COUNTS = "counts"
    """New events in each period."""
    RUNNING_TOTAL = "running-total"
    LEVEL = "level"
    """A value at one time, such as the people in hospital, a rate or a concentration."""
    SHARE = "share"
    """A level that cannot pass 1, or 100 per cent."""


def is_whole(values: Floats) -> bool:
    known = values[np.isfinite(values)]
    return bool(np.mean(known == np.round(known)) > 0.95) if known.size else False


def dispersion(values: Floats) -> float:
    """The scatter of a series about its own trend, in units of that of Poisson counts.

    For independent counts of mean m, the second differences have the variance 6 m, and the median of a
    squared standard normal is 0.455. Medians pass over a few jumps, but small counts need the mean.
    """
    means = (values[2:] + 4 * values[1:-1] + values[:-2]) / 6
    squares = np.diff(values, 2)[means > 0] ** 2 / (6 * means[means > 0])
    if not squares.size:
        return np.inf
    is_large = np.median(means[means > 0]) >= 20
    return float(np.median(squares) / 0.455 if is_large else squares.mean())


def _repeats_its_steps(values: Floats) -> bool:
    steps = np.diff(values)
    lags = range(1, min(len(steps) // 2, 10) + 1)
    return any(np.mean(steps[lag:] == steps[:-lag]) >= 0.7 for lag in lags)


def has_noise(values: Floats) -> bool:
    """Whether a series is more than a formula, whose steps repeat, or change only by rounding."""
    steps = np.diff(values)
    is_smooth_curve = len(values) > 5 and np.abs(np.diff(values, 4)).max() <= 8 < steps.max()
    return not (is_smooth_curve or (_repeats_its_steps(values) and np.mean(steps == 0) < 0.5))


def restarts(values: Floats) -> int:
    """How often a series loses nearly all of itself, as a total for the year to date does."""
    return int(np.sum((values[1:] < 0.2 * values[:-1]) & (values[:-1] >= 20)))


def _grows_exponentially(values: Floats) -> bool:
    """Whether a series at least triples, along one exponential curve but for Poisson noise."""
    rows, weights = np.arange(len(values)), np.sqrt(values + 0.5)
    curve = np.exp(np.polyval(np.polyfit(rows, np.log(values + 0.5), 1, w=weights), rows))
    return bool(curve[-1] > 3 * curve[0] and np.mean((values - curve) ** 2 / curve) < ROUGH)


def is_running_total(values: Floats, is_daily: bool) -> bool | None:
    """Whether a series of whole numbers is a running total; or None if it may be something else."""
    steps = np.diff(values)
    rises, falls = np.sum(steps > 0), np.sum(steps < 0)
    if rises < 2 or falls > 2 * MOST_FALLS * rises or values.min() < 0:
        return False
    is_restart = values[1:] < 0.2 * values[:-1]
    lost = -steps[(steps < 0) & ~is_restart].sum() / steps[steps > 0].sum()
    if lost > (0.5 if falls < MOST_FALLS * rises / 3 else MOST_FALLS):  # A recount may be large.
        return False
    if not has_noise(values):  # Then only a long and even climb shows a total.
        is_even = _repeats_its_steps(values) and np.ptp(steps) > 0
        return bool(is_even and not falls and rises > MANY_LEVELS)
    scatter, many = dispersion(values), MANY_DAILY_RISES if is_daily else MANY_RISES
    if rises < FEWEST_RISES:
        return bool(not falls and len(steps) >= 10 and scatter < SMOOTH and np.median(values) >= 10)
    if scatter < SMOOTH:
        is_sure = rises >= (MANY_LEVELS if falls else MANY_DAILY_RISES - 2)
        return True if is_sure and falls <= MOST_FALLS * rises else None
    if falls > MOST_FALLS * rises or (falls and rises < many):
        return False
    if _grows_exponentially(values) and rises < SURE_RISES:
        return False
    return True if rises >= (many if scatter > ROUGH else 1.5 * many) else None


def is_level(values: Floats, is_daily: bool) -> bool:
    """Whether whole numbers change too little from row to row to count different events in each."""
    if len(values) < FEWEST_LEVELS or not has_noise(values) or np.quantile(values, 0.75) < 3:
        return False
    scatter, steps = dispersion(values), np.diff(values) - np.diff(values).mean()
    # The errors of counts undo each other, so a rise tends to be followed by a fall.
    persists = steps[1:] @ steps[:-1] > -0.2 * (steps @ steps)
    if len(values) < MANY_LEVELS:
        scatter = np.mean(np.diff(values, 2) ** 2) / (6 * values.mean())
        return bool(persists and is_daily and LEAST_OF_A_CENSUS < scatter < 2 * SMOOTH / 3)
    is_steady = np.median(np.abs(np.diff(np.log1p(values), 2))) < LEAST_DAILY_SCATTER
    is_like_poisson = 0.6 < scatter < 1.6
    return bool(persists and (scatter < SMOOTH or (is_daily and is_steady and not is_like_poisson)))


def kind_of(values: Floats, is_daily: bool, may_be_total: bool = True) -> Kind | None:
    """The kind of a series with no missing value; or None if it may be a running total or not."""
    if not is_whole(values):
        return Kind.LEVEL
    is_total = may_be_total and is_running_total(values, is_daily)
    if is_total is None:
        return None
    if is_total:
        return Kind.RUNNING_TOTAL
    return Kind.LEVEL if values.min() >= 0 and is_level(values, is_daily) else Kind.COUNTS
