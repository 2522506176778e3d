"""The layout of the CSV files."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from epi_cli.arrays import Floats
from epi_cli.spec.timeline import Timeline


def clock_column(times: Floats, timeline: Timeline) -> np.ndarray:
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
            "time": np.tile(clock_column(times, timeline), len(variables)),
            "date": timeline.dates(times) * len(variables),
            "variable": np.repeat(variables, len(times)),
            **{name: values.T.ravel() for name, values in statistics.items()},
        }
    )
