"""One hub's table from several models' tables of the same rows."""

from __future__ import annotations

import numpy as np

from epi_cli.arrays import Floats
from epi_cli.hubs.layout import task_columns
from epi_cli.hubs.rules import MEDIAN, QUANTILE, SAMPLE
from epi_cli.hubs.tables import as_written
from epi_cli.lazy import pd

_GOLDEN = (5**0.5 - 1) / 2
"""Its multiples spread evenly over (0, 1), in any stretch of them."""


def combined_rows(rows: pd.DataFrame, values: Floats, weights: Floats) -> pd.DataFrame:
    """The rows with the members' values combined. `values` and `weights` are (members, rows).

    All is averaged but samples. An average of paths would be too smooth, so each is one member's, whole.
    """
    combined = (weights * values).sum(axis=0)
    is_whole = pd.Series((values % 1 == 0).all(axis=0), rows.index)
    kinds = [rows[name] for name in ("target", "output_type") if name in rows]
    is_count = is_whole.groupby(kinds).transform("all") & rows["output_type"].isin(
        [QUANTILE, MEDIAN]
    )
    combined = np.where(is_count, np.round(combined), combined)

    samples = np.flatnonzero(rows["output_type"] == SAMPLE)
    # A task's samples are in the order of their paths, so the same member serves a path in every task.
    paths = rows.iloc[samples].groupby(task_columns(rows)).cumcount().to_numpy()
    turns = (paths + 0.5) * _GOLDEN % 1
    members = (turns > weights[:-1, samples].cumsum(axis=0)).sum(axis=0)
    combined[samples] = values[members, samples]
    return as_written(rows.assign(value=combined))
