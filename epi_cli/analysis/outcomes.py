"""The numbers by which one path is judged: its peak, its size, and who took over."""

import numpy as np

from epi_cli.arrays import Floats


def peak(values: Floats, times: Floats) -> tuple[Floats, Floats]:
    """Each path's greatest value, and the first output time at which it has it."""
    where = values.argmax(axis=1)
    return values[np.arange(len(values)), where], times[where]


def first_crossing(shares: Floats, times: Floats) -> Floats:
    """When each path's share first passes one half; NaN if it never does, or starts above it.

    Between output times the log odds are interpolated, because they are linear in time while
    variants grow exponentially. A share that is missing, for want of any cases, counts as 0.
    """
    shares = np.nan_to_num(shares)
    step = (shares > 0.5).argmax(axis=1)
    ends = shares[np.arange(len(shares)), [step - 1, step]]
    with np.errstate(all="ignore"):
        odds = np.log(ends / (1 - ends))
        before, after = np.where(np.isfinite(odds).all(axis=0), odds, ends - 0.5)
        crossing = times[step] - (times[step] - times[step - 1]) * after / (after - before)
    return np.where(step > 0, crossing, np.nan)
