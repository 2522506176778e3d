"""Counts in which one of many strata leaps away from all the others, and back.

A first report that counts a hospital twice, or lacks most of a state's, looks like this. The other strata
show how much counts usually change, so a few periods are enough to tell.
"""

import numpy as np

from epi_cli.arrays import Floats, Mask

FEWEST_STRATA = 20
LEAST_FACTOR = 2.0
LEAST_LAST_RISE = 3.0
"""A rise in the last period may be the start of something, so it must be greater."""
LEAST_SDS = 5.0
LEAST_TELLING_COUNT = 20


def stray_counts(counts: Floats) -> Mask:
    """Which of the counts (strata, periods) are strays. NaN marks a missing one.

    A *leap* is a change of log(count + 0.5) that departs from the median stratum's by a large factor, and
    by many standard deviations. Those are the Poisson noise and the spread of all strata's changes. A
    count is a stray if it lies between two opposite leaps, or at either end and beyond one. A last rise
    that follows another is an outbreak's growth.
    """
    is_stray = np.zeros(counts.shape, dtype=bool)
    changes, greater = (
        np.diff(np.log(np.maximum(counts, 0) + 0.5)),
        np.maximum(counts[:, 1:], counts[:, :-1]),
    )
    is_judged = np.isfinite(changes).sum(axis=0) >= FEWEST_STRATA
    is_telling = is_judged & (greater >= LEAST_TELLING_COUNT)
    if is_telling.sum() < FEWEST_STRATA:
        return is_stray
    changes[:, is_judged] -= np.nanmedian(changes[:, is_judged], axis=0)
    spread = 1.48 * np.median(np.abs(changes[is_telling]))
    sds = np.sqrt(spread**2 + 2 / np.maximum(greater, 1))
    is_leap = is_telling & (np.abs(changes) > np.maximum(np.log(LEAST_FACTOR), LEAST_SDS * sds))
    leaps = np.where(is_leap, changes, 0.0)

    is_stray[:, 1:-1] = leaps[:, 1:] * leaps[:, :-1] < 0
    was_rising = (leaps[:, -2:-1] > 0).any(axis=1)
    is_lone_rise = (leaps[:, -1] > np.log(LEAST_LAST_RISE)) & ~was_rising
    is_stray[:, -1] = ((leaps[:, -1] < 0) | is_lone_rise) & ~is_stray[:, -2]
    is_stray[:, 0] = is_leap[:, 0] & ~is_stray[:, 1]
    return is_stray
