"""Outliers in words, with the entry under `data.ignore` that would set them aside."""

from collections.abc import Iterable
from datetime import date
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from epi_cli.arrays import Integers
from epi_cli.data.dataset import Observations
from epi_cli.spec.dimensions import base_name
from epi_cli.spec.timeline import Timeline

MOST_NAMED = 5


class Outlier(NamedTuple):
    """Consecutive rows that are probably wrong together."""

    end: float | date
    """The time of the last odd row. It comes first, so that outliers sort by it."""
    series: str
    words: str
    days: str
    """The rows' days, as an entry under `data.ignore`."""


def outliers(
    name: str, observed: Observations, runs: Iterable[Integers], timeline: Timeline
) -> list[Outlier]:
    """Each run of odd rows in words, together with any zeros next to it.

    A backlog leaves false zeros before it, and a total that was too high and is carried forward
    leaves them after. Left in alone, they would pull a forecast to nothing.
    """
    present, found = np.flatnonzero(observed.is_present), []
    for rows in runs:
        before = _leading_zeros(observed, present[present < rows[0]][::-1])
        after = _leading_zeros(observed, present[present > rows[-1]])
        low, high = (f"{value:,.0f}" for value in np.sort(observed.values[rows])[[0, -1]])
        values = low if low == high else f"between {low} and {high}"
        first, last = map(timeline.moment, observed.ends[rows[[0, -1]]])
        when = f"on {last}" if len(rows) == 1 else f"from {first} to {last}"
        words = f"{name} is {values} {when} ({observed.places[rows[0]]})"
        if before:
            words += f" after {len(before)} row(s) of 0"
            first = timeline.moment(observed.ends[before[-1]])
        if after:
            words += f" and then 0 in {len(after)} row(s)"
            last = timeline.moment(observed.ends[after[-1]])
        days = last if first == last else f"{{from: {first}, to: {last}}}"
        found.append(Outlier(timeline.as_written(observed.ends[rows[-1]]), name, words, days))
    return found


def _leading_zeros(observed: Observations, rows: Integers) -> list[int]:
    return list(takewhile(lambda row: observed.high[row] == 0, rows))


def outliers_in_words(found: Iterable[Outlier]) -> list[str]:
    """One remark that names the latest outliers, which move a forecast most; or none."""
    distinct = sorted(set(found), reverse=True)
    if not distinct:
        return []
    named = distinct[:MOST_NAMED]
    words = [outlier.words for outlier in named]
    if len(distinct) > MOST_NAMED:
        words.append(f"and {len(distinct) - MOST_NAMED} more")
    days: dict[str, list[str]] = {}
    for outlier in named:
        days.setdefault(base_name(outlier.series), []).append(outlier.days)
    entries = (f"{name}: [{', '.join(dict.fromkeys(spans))}]" for name, spans in days.items())
    remark = (
        f"Some values are far from the rows around them: {'; '.join(words)}. One such value can move "
        "a forecast and widen every interval. If they are errors, backlogs or not yet complete, set "
        f"each aside under `data`, in the table that has it: `ignore: {{{', '.join(entries)}}}`."
    )
    if any(outlier.series not in days for outlier in named):
        remark += " That acts on every stratum. To keep the others, empty those cells instead."
    return [remark]
