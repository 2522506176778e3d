"""The layout of the CSV files."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from datetime import date

import numpy as np

from epi_cli.arrays import Floats
from epi_cli.lazy import pd
from epi_cli.spec.dimensions import Strata, base_name, element_name
from epi_cli.spec.timeline import Timeline


def clock_column(times: Floats, timeline: Timeline) -> np.ndarray:
    """Times for a `time` column: whole numbers where they can be."""
    clock = np.round(timeline.clock(times), 9)
    return clock.astype(np.int64) if np.all(clock == np.round(clock)) else clock


def trajectory_table(
    scenario: str,
    variables: list[str],
    times: Floats,
    timeline: Timeline,
    statistics: Mapping[str, Floats],
) -> pd.DataFrame:
    """The rows of `trajectories.csv` for one scenario, from statistics by time and variable."""
    return pd.DataFrame(
        {
            "scenario": scenario,
            "time": np.tile(clock_column(times, timeline), len(variables)),
            "date": timeline.dates(times) * len(variables),
            "variable": np.repeat(variables, len(times)),
            **{name: values.T.ravel() for name, values in statistics.items()},
        }
    )


def with_labels(table: pd.DataFrame, column: str, strata: Strata) -> pd.DataFrame:
    """The table with a further column for each dimension, from the elements' names in `column`.

    There `I[60+]` becomes `I`, but a parameter keeps its whole name.
    """
    if not strata.dimensions or column not in table:
        return table
    codes, names = pd.factorize(table[column])
    columns = strata.columns(list(names))
    if column != "parameter":
        columns = {column: list(map(base_name, names))} | columns
    return table.assign(**{name: np.array(cells, object)[codes] for name, cells in columns.items()})


def with_elements(table: pd.DataFrame, column: str, dimensions: Sequence[str]) -> pd.DataFrame:
    """The reverse: the table with each row's labels put back into its name in `column`."""
    keys = [column, *(name for name in dimensions if name in table)]
    if len(keys) == 1 or not len(table):
        return table
    codes, rows = pd.MultiIndex.from_frame(table[keys]).factorize()
    names = [element_name(name, filter(None, labels)) for name, *labels in rows]
    return table.assign(**{column: np.array(names, object)[codes]})


def on_clock(table: pd.DataFrame, own: Timeline, other: Timeline) -> pd.DataFrame:
    """A table with its times moved from its `own` clock to another. Both have dates, or neither has."""
    if (own.start, own.unit) == (other.start, other.unit):
        return table
    if isinstance(own.start, date):
        offset = other.day(own.start)
    else:
        offset = own.origin * own.unit_days - other.origin * other.unit_days
    days = {
        name: own.days_at(table[name].to_numpy(np.float64))
        for name in ("origin", "time")
        if name in table
    }
    return table.assign(**{name: clock_column(days[name] + offset, other) for name in days})
