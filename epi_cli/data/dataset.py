"""The series that a fit sees, on the model's clock."""

from dataclasses import dataclass, replace

import numpy as np

from epi_cli.arrays import Floats
from epi_cli.data.dates import read_times
from epi_cli.data.rows import refuse_repeats, select, without_totals
from epi_cli.data.series import columns_in, compute_series, regular_spacing
from epi_cli.data.table import Table
from epi_cli.errors import InputError, listing
from epi_cli.progress import Progress
from epi_cli.spec.config import at_key
from epi_cli.spec.schema import DataSpec
from epi_cli.spec.timeline import Timeline, snap

TIME_COLUMNS = ("date", "time", "day")


@dataclass(frozen=True)
class Dataset:
    times: Floats
    """Days since the start, rising."""
    series: dict[str, Floats]
    """NaN marks a missing value."""
    places: list[str]
    """The file and line of each row."""
    interval: float | str | None
    """The days that a row's counts cover: a number, "previous", or None if it is unclear."""
    notes: list[str]

    def until(self, day: float) -> "Dataset":
        """The rows up to and including a day."""
        count = int(np.searchsorted(self.times, day, "right"))
        series = {name: values[:count] for name, values in self.series.items()}
        return replace(self, times=self.times[:count], series=series, places=self.places[:count])

    def interval_starts(self) -> Floats:
        """When each row's reporting interval begins."""
        if self.interval is None:
            gaps = listing((f"{gap:g}" for gap in np.unique(np.diff(self.times))), 5)
            raise InputError(
                f"the rows are unevenly spaced ({gaps} days apart), so it is unclear what period "
                "each count covers.",
                "Set `data.interval` to that number of days, or to `previous` if each row counts "
                "everything since the row before.",
                key=("data",),
            )
        if isinstance(self.interval, str):
            return np.append(-np.inf, self.times[:-1])
        return snap(self.times - self.interval)


def landmarks(spec: DataSpec, observable: list[str]) -> list[str]:
    """Column names that the config leads one to expect."""
    used = [name for text in spec.series.values() for name in columns_in(text)]
    return [*([spec.time] if spec.time else TIME_COLUMNS), *spec.where, *(used or observable)]


def build_dataset(
    table: Table, spec: DataSpec, timeline: Timeline, observable: list[str], progress: Progress
) -> Dataset:
    """Select, order and compute. With no `series`, columns named in `observable` are taken."""
    with at_key("data", "time"):
        time_column = spec.time or _default_time_column(table)
        table = without_totals(table, time_column, progress)
    if not table.rows:
        raise InputError("the table has a header but no rows.", "Add some.", place=table.origin)
    table = table.take(select(table, spec.where))
    times = read_times(table, time_column, spec, timeline)
    order = np.argsort(times, kind="stable")
    table, times = table.take(order.tolist()), times[order]
    refuse_repeats(table, times, time_column, timeline)

    expressions = spec.series or _default_series(table, time_column, observable)
    series = compute_series(table, times, expressions, spec.decimal)
    with at_key("data", "from"):
        first = max(0.0, timeline.day(spec.first)) if spec.first is not None else 0.0
    inside = (times >= first) & (times <= timeline.duration)
    if not inside.any():
        raise InputError(
            f"no row lies between {timeline.label(first)} and {timeline.label(timeline.duration)}.",
            f"The rows run from {timeline.label(times[0])} to {timeline.label(times[-1])}: "
            "change `time` or `data.from`.",
            key=("data",),
        )
    if not inside.all():
        table.notes.append(f"{np.sum(~inside)} rows lie outside the span and are left out")
    rows = np.flatnonzero(inside)
    if spec.interval == "previous" and rows[0] > 0 and times[rows[0] - 1] >= 0:
        # The row before stays, emptied, to mark where the first count begins.
        rows = np.append(rows[0] - 1, rows)
        series = {name: np.where(inside, values, np.nan) for name, values in series.items()}
    spacing = regular_spacing(times) if len(times) > 1 else timeline.step
    dataset = Dataset(
        times[rows],
        {name: values[rows] for name, values in series.items()},
        [table.place(row) for row in rows.tolist()],
        spec.interval or spacing,
        table.notes,
    )
    _refuse_infinities(dataset, timeline)
    return dataset


def _default_time_column(table: Table) -> str:
    for name in TIME_COLUMNS:
        if table.find(name) is not None:
            return name
    raise InputError(
        f"{table.origin} has no column called {listing(TIME_COLUMNS)}.",
        f"Set `data.time` to the one that holds the times. Its columns are {listing(table.header)}.",
    )


def _default_series(table: Table, time_column: str, observable: list[str]) -> dict[str, str]:
    found = [name for name in observable if table.find(name) not in (None, table.find(time_column))]
    if not found:
        raise InputError(
            f"no column of {table.origin} is called {listing(observable)}.",
            f"Name the columns to use under `data.series`. It has {listing(table.header)}.",
            key=("data",),
        )
    return {name: name for name in found}


def _refuse_infinities(dataset: Dataset, timeline: Timeline) -> None:
    for name, values in dataset.series.items():
        for row in np.flatnonzero(np.isinf(values))[:1]:
            raise InputError(
                f"the series is infinite on {timeline.label(dataset.times[row])}, at "
                f"{dataset.places[row]}.",
                "Look for a division by 0 or the log of 0.",
                key=("data", "series", name),
            )
