"""`shares.csv`: the expected shares of each whole by row, beside the counts that were seen."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from epi_cli.arrays import Floats
from epi_cli.data.dataset import Dataset
from epi_cli.data.strata.shares import counts_of
from epi_cli.lazy import pd
from epi_cli.model.distribution import Whole
from epi_cli.model.structure import Model
from epi_cli.store.tables import trajectory_table, with_labels


def shares_table(
    model: Model,
    dataset: Dataset,
    wholes: Sequence[Whole],
    times: Floats,
    statistics: Sequence[Mapping[str, Floats]],
) -> pd.DataFrame:
    """`statistics` has those of each whole, as (times, members). `total` is 0 where there is no count."""
    tables = []
    for whole, of_whole in zip(wholes, statistics, strict=True):
        ends, seen = counts_of(dataset.observations, whole.members)
        counts = np.full((len(times), len(whole.members)), np.nan)
        counts[np.isin(times, ends)] = seen[np.isin(ends, times)]
        table = trajectory_table("", list(whole.members), times, model.timeline, of_whole)
        totals = np.tile(np.nansum(counts, axis=1), len(whole.members))
        tables.append(table.assign(count=counts.T.ravel(), total=totals).dropna(subset="mean"))
    return with_labels(pd.concat(tables).drop(columns="scenario"), "variable", model.strata)
