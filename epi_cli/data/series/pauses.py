"""Runs of zeros that counts cannot have had, since nothing was reported."""

from typing import NamedTuple

import numpy as np

from epi_cli.arrays import Floats, Integers

LEAST_LEVEL, LEAST_DAILY_LEVEL = 30, 10
"""Among smaller counts, a zero may well be real. Several days of zeros tell more than one."""


class Pause(NamedTuple):
    rows: Integers
    """The zeros, and then any rows that hold their backlog."""
    has_backlog: bool


def runs_of_zeros(values: Floats) -> Integers:
    """(runs, 2): the first row of each, and the row that follows it."""
    return np.flatnonzero(np.diff(values == 0, prepend=False, append=False)).reshape(-1, 2)


def pauses_in(values: Floats, is_daily: bool) -> list[Pause]:
    """The pauses in a series with no missing value.

    Zeros that daily data also had a week before, as at weekends, are a schedule and no pause.
    """
    window, pauses = 7 if is_daily else 2, []
    for first, following in runs_of_zeros(values):
        before, zeros = values[max(first - window, 0) : first], following - first
        if first < window or np.median(before) < (LEAST_DAILY_LEVEL if is_daily else LEAST_LEVEL):
            continue
        # The same days a week before; or else the last period, less any fall that was under way.
        usual = np.resize(before, zeros + window)
        if not is_daily:
            usual[:] = before[1] * min(before[1] / max(before[0], 1), 1)
        lacking = usual[:zeros]
        if lacking.max() < LEAST_LEVEL and not (is_daily and lacking[:7].sum() >= 2 * LEAST_LEVEL):
            continue
        count = _rows_of_backlog(
            values[following : following + window], usual[zeros:], lacking.sum()
        )
        pauses.append(Pause(np.arange(first, following + count), count > 0))
    return pauses


def _rows_of_backlog(after: Floats, usual: Floats, lacking: float) -> int:
    """How many rows after a pause catch up: each is well over the usual, until little is lacking."""
    made_up, count = 0.0, 0
    for value, expected in zip(after, usual, strict=False):
        if value <= 1.3 * expected or made_up > 0.85 * lacking:
            break
        made_up, count = made_up + value - expected, count + 1
    return count if made_up > lacking / 3 else 0
