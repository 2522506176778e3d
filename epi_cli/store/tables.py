"""The layout of the CSV files."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from epi_cli.arrays import Floats
from epi_cli.data.dataset import Dataset
from epi_cli.spec.timeline import Timeline
from epi_cli.store.netcdf import unused_name


def _clock(times: Floats, timeline: Timeline) -> np.ndarray:
    """Times for a `time` column: whole numbers where they can be."""
    clock = np.round(times + timeline.origin, 9)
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
            "time": np.tile(_clock(times, timeline), len(variables)),
            "date": timeline.dates(times) * len(variables),
            "variable": np.repeat(variables, len(times)),
            **{name: values.T.ravel() for name, values in statistics.items()},
        }
    )


def data_table(dataset: Dataset, timeline: Timeline) -> pd.DataFrame:
    """`data.csv`: time, date, then the series. The first two give way to a series of their name."""
    return pd.DataFrame(
        {
            unused_name("time", dataset.series): _clock(dataset.times, timeline),
            unused_name("date", dataset.series): timeline.dates(dataset.times),
            **dataset.series,
        }
    )
