"""`data.csv`: a run's own copy of its series, with the `data` section that reads it back."""

from typing import Any

import numpy as np
import pandas as pd

from epi_cli.data.dataset import Dataset, Observations
from epi_cli.data.numbers import as_range, range_text
from epi_cli.data.rhythm import whole_months
from epi_cli.data.times.labels import MONTHS_IN
from epi_cli.spec.schema.data import DataSpec
from epi_cli.spec.timeline import Timeline, snap
from epi_cli.store.netcdf import unused_name
from epi_cli.store.tables import clock_column


def data_file(dataset: Dataset, timeline: Timeline) -> tuple[pd.DataFrame, DataSpec]:
    """The columns are time, date, the series, and the days in each period of any uneven series.

    `time` and `date` give way to a series of their name.
    """
    time = unused_name("time", dataset.series)
    columns: dict[str, Any] = {
        time: clock_column(dataset.times, timeline),
        unused_name("date", dataset.series): timeline.dates(dataset.times),
        **{name: _cells(own) for name, own in dataset.aligned.items()},
    }
    intervals: dict[str, float | str] = {}
    for name, own in dataset.aligned.items():
        present = own.take(own.is_present)
        if len(present.ends) and not np.isnan(present.starts).any():
            intervals[name] = _steady_interval(present, timeline) or unused_name(
                f"{name}_days", columns
            )
            if intervals[name] not in MONTHS_IN and isinstance(intervals[name], str):
                lengths = snap(own.ends - own.starts)
                columns[str(intervals[name])] = np.where(np.isfinite(lengths), lengths, np.nan)
    spec = {
        "path": "data.csv",
        "time": time,
        "series": {name: name for name in dataset.series},
        "interval": intervals or None,
        "dated_by": "end",
        "lookahead": {n: own.lookahead for n, own in dataset.observations.items() if own.lookahead},
        "decimal": ".",
    }
    return pd.DataFrame(columns), DataSpec.model_validate(spec)


def _cells(own: Observations) -> Any:
    if not own.is_censored.any():
        return own.values
    pairs = zip(own.low.tolist(), own.high.tolist(), strict=True)
    return np.array(
        [range_text(low, high) if low < high else low for low, high in pairs], dtype=object
    )


def _steady_interval(own: Observations, timeline: Timeline) -> float | str | None:
    """The days or the calendar unit that every period lasts, if there is one."""
    lengths = snap(own.ends - own.starts)
    months = {whole_months(*period, timeline) for period in zip(own.starts, own.ends, strict=True)}
    for unit, count in MONTHS_IN.items():
        if months == {count}:
            return unit
    return float(lengths[0]) if np.all(lengths == lengths[0]) and np.isfinite(lengths[0]) else None


def with_ranges(table: pd.DataFrame) -> pd.DataFrame:
    """The table in `data.csv` with numbers only. Each censored series gains two columns."""
    for name in table.columns[2:]:
        if not pd.api.types.is_numeric_dtype(table[name]):
            cells = ["" if pd.isna(cell) else cell for cell in table[name]]
            low, high = np.array([as_range(cell) or (np.nan, np.nan) for cell in cells]).T
            table[name] = np.where(low < high, np.nan, low)
            for side, bound in ("low", low), ("high", high):
                table[unused_name(f"{name}_{side}", table.columns)] = np.where(
                    low < high, bound, np.nan
                )
    return table
