"""What it means that a time or a stratum of an unknown table has no row."""

import numpy as np

from epi_cli.arrays import Floats, Integers
from epi_cli.data.inspection.columns import (
    groups_of,
    look_like_tallies,
)
from epi_cli.data.inspection.draft import Draft
from epi_cli.data.inspection.layout import strata_of
from epi_cli.data.inspection.series import Series
from epi_cli.data.periods.reporting_intervals import commonest
from epi_cli.data.periods.spacing import evidence_of_accumulation
from epi_cli.data.series.ambiguity import STRONG_EVIDENCE
from epi_cli.data.series.kinds import Kind


def settle_absent_rows(draft: Draft, labels: list[int], values: Floats, series: Series) -> None:
    """Say what it means that a time or a stratum has no row, if any has none."""
    spec, (days, times) = draft.request.spec, np.unique(draft.days, return_inverse=True)
    if spec.reported_on or spec.interval == "previous" or len(days) < 2:
        return
    strata, gaps = strata_of(draft, labels), np.diff(days)
    lacks_strata = groups_of(strata, times).max() + 1 < (strata.max() + 1) * len(days)
    if not series.counts_events:
        if lacks_strata and (spec.sum_rows or draft.options.by):
            absent = (
                "missing"
                if _lacks_large_parts(strata, times, values) or not series.is_whole
                else "zero"
            )
            draft.choose(f"A stratum with no row counts as {absent}", absent=absent)
        return
    if lacks_strata and _lacks_large_parts(strata, times, values):
        draft.choose("Where a large stratum has no row, the count is unknown", absent="missing")
        return
    if lacks_strata or (spec.sum_rows and not labels and look_like_tallies(values)):
        draft.choose("A stratum with no row had no events", absent="zero")
        return
    is_gap = gaps > 1.5 * gaps.min()
    if series.kind is Kind.RUNNING_TOTAL or not is_gap.any():
        return
    sums = np.bincount(times, np.nan_to_num(values)).astype(np.float64)
    beside = np.maximum(sums[:-1], sums[1:])[is_gap]
    if not np.any(values == 0) and np.median(beside) < 8:
        draft.choose(
            "The counts are small but never 0, so a period with no row had none", absent="zero"
        )
    elif (
        commonest(gaps) == 1
        and np.median(gaps[is_gap]) < 7
        and (evidence_of_accumulation(days, sums, 1.0) > STRONG_EVIDENCE)
    ):
        draft.choose(
            "A day with no row had no reports, and the next makes up for it", absent="zero"
        )


def _lacks_large_parts(strata: Integers, times: Integers, values: Floats) -> bool:
    """Whether some stratum, once it has begun, often lacks a row where its count cannot have been 0."""
    counts = np.maximum(np.nan_to_num(values), 0)
    shares, sums = np.bincount(strata, counts) / max(counts.sum(), 1), np.bincount(times, counts)
    every_time = np.arange(len(sums))
    for stratum in np.flatnonzero(shares >= 0.02):
        present = times[strata == stratum]
        is_lacking = ~np.isin(every_time, present) & (every_time > present.min())
        if np.sum(shares[stratum] * sums[is_lacking] >= 15) > 0.1 * is_lacking.sum():
            return True
    return False
