"""Series that are counts of the parts of a whole, such as sequences by lineage."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from epi_cli.arrays import Floats
from epi_cli.data.dataset import Dataset, Observations

FEWEST_RISES = 10


def are_running_totals(counts: Floats) -> bool:
    """Whether counts (labels, times), which may be NaN, never fall, and two labels or more often rise."""
    steps = [np.diff(row[~np.isnan(row)]) for row in counts]
    rises = np.sort([np.sum(each > 0) for each in steps])
    return bool(
        len(rises) > 1
        and rises[-2:].sum() >= FEWEST_RISES
        and rises[-2] > 1
        and all(each.min(initial=0) >= 0 for each in steps)
    )


def counts_of(
    observations: Mapping[str, Observations], members: Sequence[str]
) -> tuple[Floats, Floats]:
    """The ends of all the members' periods, and their counts (ends, members), with NaN for none."""
    ends = np.unique(np.concatenate([observations[name].ends for name in members]))
    counts = np.full((len(ends), len(members)), np.nan)
    for column, name in enumerate(members):
        counts[np.searchsorted(ends, observations[name].ends), column] = observations[name].low
    return ends, counts


def without_empty_wholes(dataset: Dataset, wholes: Iterable[Sequence[str]]) -> Dataset:
    """The dataset less the rows in which the members of a whole add up to 0, and so say nothing."""
    observations = dict(dataset.observations)
    for members in wholes:
        ends, counts = counts_of(observations, members)
        filled = ends[np.any(np.abs(counts) > 0, axis=1)]
        observations |= {
            name: observations[name].take(np.isin(observations[name].ends, filled))
            for name in members
        }
    return replace(dataset, observations=observations)


def as_shares(
    observations: Mapping[str, Observations], wholes: Iterable[Sequence[str]]
) -> dict[str, Observations]:
    """The series, with each member of a whole as its share. A row that lacks a count has no shares."""
    found = dict(observations)
    for members in wholes:
        ends, counts = counts_of(observations, members)
        totals = counts.sum(axis=1)
        for name in members:
            rows = observations[name]
            shares = (
                rows.low / np.where(totals > 0, totals, np.nan)[np.searchsorted(ends, rows.ends)]
            )
            found[name] = replace(rows, low=shares, high=shares, reports=None)
    return found


def rows_of_all(strata: list[Observations]) -> Observations:
    """One series with a row wherever any of the strata has a value."""
    present = [rows.take(rows.is_present) for rows in strata]
    ends, firsts = np.unique(np.concatenate([rows.ends for rows in present]), return_index=True)
    starts, ones = np.concatenate([rows.starts for rows in present])[firsts], np.ones(len(ends))
    return Observations(starts=starts, ends=ends, low=ones, high=ones, places=[""] * len(ends))
