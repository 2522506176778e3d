"""Reports that have stopped, which a fit would take for the end of the epidemic."""

import numpy as np

from epi_cli.data.releases import Reports

LONGEST = 60
"""The most publications that a silence is looked for over."""
FEWEST_REPORTS = 20
MOST_LEFT = 0.05


def silent_since(reports: Reports) -> float | None:
    """The day after which next to nothing was reported, though much was in the weeks just before."""
    is_first = np.diff(reports.ends, prepend=-np.inf) > 0
    values = np.nan_to_num(reports.low)
    gains = np.maximum(np.where(is_first, values, np.diff(values, prepend=0.0)), 0)
    # The first publication brings all that there was before it.
    days, gains = (own[reports.days > reports.published[0]] for own in (reports.days, gains))
    now, found = reports.published[-1], None
    for since in reports.published[-2 : -LONGEST - 2 : -1]:
        shift = 7 * np.ceil((now - since) / 7)  # To the same days of the week.
        recent, earlier = (
            gains[(days > since - own) & (days <= now - own)].sum() for own in (0, shift)
        )
        last_week = gains[(days > since - 7) & (days <= since)].sum()
        # An epidemic that is dying out has faded before it falls silent.
        is_abrupt = recent < MOST_LEFT * min(earlier, last_week)
        if min(earlier, last_week) >= FEWEST_REPORTS and is_abrupt:
            found = float(since)
    return found
