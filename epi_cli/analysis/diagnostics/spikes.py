"""Values so far from the rows around them that they may be errors, backlogs or late reports."""

import numpy as np

from epi_cli.arrays import Floats, Integers
from epi_cli.data.dataset import Observations
from epi_cli.data.series.pauses import runs_of_zeros

FEWEST_ROWS = 14
FACTOR, EXCESS, LEAST_FACTOR = 5, 30, 2
MOST_SPIKES = 3
"""More than this many in a series are a pattern, and then only one in the last row is named."""
OUT_OF_REACH = 0.02


def odd_runs(observed: Observations, replicated: Floats | None = None) -> list[Integers]:
    """The rows of each lone spike, the row after each pause, and those after a jump at the end.

    Residuals would miss them: the noise and any walk widen to meet one. Data `replicated` from a fit
    (draws, rows) clear a spike that they reach. They cannot clear the end, since no later row stops
    a walk from bending to it.
    """
    rows = np.flatnonzero(~np.isnan(observed.values))
    if len(rows) < FEWEST_ROWS or observed.values[rows].min() < 0:
        return []
    present = observed.take(rows)
    spikes = rows[lone_spikes(present)[0]]
    if replicated is not None:
        reached = np.mean(replicated[:, spikes] >= observed.values[spikes], axis=0)
        spikes = spikes[(reached < OUT_OF_REACH) | (spikes == rows[-1])]
    if len(spikes) > MOST_SPIKES:
        spikes = spikes[spikes == rows[-1]]
    lone, jump = set(spikes), rows[len(rows) - _rows_after_a_jump(present) :]
    for first, following in _pauses(present):
        if following < len(rows):
            lone.add(rows[following])
        elif present.reports is None:
            jump = rows[first:]
    runs = [np.array([row]) for row in sorted(lone) if row not in jump]
    return [*runs, jump] if len(jump) else runs


def _pauses(present: Observations) -> list[tuple[int, int]]:
    """The first row of each pause, and the row that follows it.

    A pause is a run of zeros straight after `_window` values that are all over `EXCESS`.
    """
    values, window = present.values, _window(present)
    return [
        (first, following)
        for first, following in runs_of_zeros(values)
        if first >= window and values[first - window : first].min() > EXCESS
    ]


def lone_spikes(present: Observations) -> tuple[Integers, Floats]:
    """The rows far above their neighbours, and the greater reference of each.

    A row has two references: the greatest of the two rows on either side, and in daily data the greatest
    on its own weekday within two weeks. A spike is over `FACTOR` times the lesser plus `EXCESS`, and over
    `LEAST_FACTOR` times the greater.
    """
    nearest = _greatest_at(present.values, (-2, -1, 1, 2))
    weekly = _on_same_weekday(present.ends, present.values) if is_daily(present) else nearest
    lesser, greater = np.fmin(nearest, weekly), np.fmax(nearest, weekly)
    values = present.values / np.maximum(_relative_lengths(present), 1)
    rows = np.flatnonzero((values > FACTOR * lesser + EXCESS) & (values > LEAST_FACTOR * greater))
    return rows, greater[rows]


def _rows_after_a_jump(present: Observations) -> int:
    """How many rows at the end are all far above, or all far below, all of those just before; or 0.

    Each side has at most `_window` rows. Where the file has dates of report, low values at the end
    are expected.
    """
    window = _window(present)
    lengths = _relative_lengths(present)
    least, most = present.values / np.maximum(lengths, 1), present.values / np.minimum(lengths, 1)
    for count in range(window, 0, -1):
        before = slice(-count - window, -count)
        has_risen = least[-count:].min() > FACTOR * most[before].max() + EXCESS
        has_fallen = FACTOR * most[-count:].max() + EXCESS < least[before].min()
        if has_risen or (has_fallen and present.reports is None):
            return count
    return 0


def _window(present: Observations) -> int:
    """How many rows show the level. Daily ones need a whole week, for its quiet days."""
    return max(rows_per_cycle(present), 2)


def rows_per_cycle(present: Observations) -> int:
    """After how many rows the pattern of reporting repeats."""
    return 7 if is_daily(present) else 1


def is_daily(present: Observations) -> bool:
    return bool(np.median(np.diff(present.ends)) == 1)


def _relative_lengths(present: Observations) -> Floats:
    """Each period's length over the usual one, or 1 if it is unknown.

    A count grows with it and a prevalence does not, so a value has to stand out on both readings.
    """
    lengths = present.ends - present.starts
    is_known = np.isfinite(lengths) & (lengths > 0)
    if not is_known.any():
        return np.ones(len(lengths))
    return np.where(is_known, lengths / np.median(lengths[is_known]), 1.0)


def _greatest_at(values: Floats, offsets: tuple[int, ...]) -> Floats:
    """For each entry, the greatest of those at these offsets from it, or NaN if there are none."""
    margin = max(offsets)
    padded = np.pad(values, margin, constant_values=np.nan)
    shifted = [padded[margin + offset :][: len(values)] for offset in offsets]
    return np.asarray(np.fmax.reduce(shifted))


def _on_same_weekday(days: Floats, values: Floats) -> Floats:
    places = np.round(days - days[0]).astype(int)
    by_day = np.full(places[-1] + 1, np.nan)
    by_day[places] = values
    return np.asarray(_greatest_at(by_day, (-14, -7, 7, 14))[places])
