"""The series that a fit sees, on the model's clock."""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from epi_cli.arrays import Floats
from epi_cli.data.counting import count_cases, count_events, sum_rows
from epi_cli.data.dates import read_times
from epi_cli.data.repair import check_names, repaired
from epi_cli.data.rows import refuse_repeats, select, without_totals
from epi_cli.data.series import columns_in, compute_series, periods_ahead, regular_spacing
from epi_cli.data.table import Table
from epi_cli.data.wide import TIME, VALUE, is_wide, lengthen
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
    lookahead: dict[str, float] = field(default_factory=dict)
    """By how many days some series depend on later rows."""
    helpers: frozenset[str] = frozenset()
    """Series that serve other series or restarts, so that nobody expects them to be fitted."""

    @property
    def spacing(self) -> float | None:
        """The days between rows, where that is regular."""
        return regular_spacing(self.times) or (
            self.interval if isinstance(self.interval, float) else None
        )

    @property
    def last(self) -> float:
        """The time of the last row that has a value."""
        has_value = ~np.isnan(list(self.series.values())).all(axis=0)
        return float(self.times[has_value].max(initial=self.times[0]))

    def as_known_on(self, day: float) -> "Dataset":
        """The values that could have been worked out on a day."""
        series = {
            name: np.where(self.times <= day - self.lookahead.get(name, 0), values, np.nan)
            for name, values in self.series.items()
        }
        return replace(self, series=series).until(day)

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
    times = [spec.time] if spec.time else TIME_COLUMNS
    return [*times, *spec.where, *_value_columns(spec, observable)]


def _value_columns(spec: DataSpec, observable: list[str]) -> list[str]:
    return [name for text in spec.series.values() for name in columns_in(text)] or observable


def build_dataset(
    table: Table,
    spec: DataSpec,
    timeline: Timeline,
    observable: list[str],
    progress: Progress,
    events: str | None = None,
) -> Dataset:
    """Select, order and compute. With no `series`, columns named in `observable` are taken.

    `events` names a series of exact event times. Unless the table has counts of it, each row is one.
    """
    if not table.rows:
        raise InputError("the table has a header but no rows.", "Add some.", place=table.origin)
    table = table.take(select(table, spec.where))
    if is_wide(table, spec):
        table, spec = lengthen(table), spec.model_copy(update={"time": TIME})
        observable = observable if spec.series else _name_values(table, observable)
    with at_key("data", "time"):
        time_column = spec.time or _default_time_column(table)
        table = without_totals(table, time_column, progress)
    times = read_times(table, time_column, spec, timeline)
    order = np.argsort(times, kind="stable")
    table, times = table.take(order.tolist()), times[order]
    header = table.header
    with at_key("data", "to"):
        last = None if spec.last is None else timeline.day(spec.last)
    if events:
        _refuse_events_outside(table, times, timeline)
    if events and (spec.line_list or not (spec.series or table.find(events) is not None)):
        table, times = count_events(table, times, events)
    elif spec.line_list:
        table, times = count_cases(table, times, spec.line_list, _period(spec), last)
        if last is None:
            progress.warn(
                "The line list is taken to end with its last case. If it is complete to a later day, "
                "set `data.to`."
            )
    elif spec.sum_rows:
        table, times = sum_rows(
            table, times, _value_columns(spec, observable), spec.decimal, progress
        )
    decimal = spec.decimal if table.header is header else "."
    refuse_repeats(table, times, time_column, timeline)

    expressions = spec.series or _default_series(table, time_column, observable)
    check_names(spec, expressions)
    mend = partial(repaired, spec=spec, times=times, timeline=timeline, progress=progress)
    series = compute_series(table, times, expressions, decimal, mend)
    row_length = regular_spacing(times) or float(np.diff(times).max(initial=0))
    ahead = {
        name: rows * row_length
        for name, rows in periods_ahead(expressions, table).items()
        if rows > 0
    }
    with at_key("data", "from"):
        first = max(0.0, timeline.day(spec.first)) if spec.first is not None else 0.0
    inside = (times >= first) & (times <= min(timeline.duration, np.inf if last is None else last))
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
        "previous" if events else spec.interval or spacing,
        table.notes,
        {
            name: max(ahead.get(name, 0), spec.lookahead.get(name, 0))
            for name in ahead | spec.lookahead
        },
        frozenset(n for own, text in expressions.items() for n in columns_in(text) if n != own),
    )
    _refuse_infinities(dataset, timeline)
    return dataset


def _period(spec: DataSpec) -> float:
    return spec.interval if isinstance(spec.interval, float) else 1.0


def _name_values(table: Table, observable: list[str]) -> list[str]:
    """A wide table has one series, so it needs no naming if the config observes just one."""
    if len(observable) == 1:
        table.header[table.header.index(VALUE)] = observable[0]
    return observable


def _refuse_events_outside(table: Table, times: Floats, timeline: Timeline) -> None:
    for row in np.flatnonzero((times < 0) | (times > timeline.duration))[:1].tolist():
        raise InputError(
            f"{table.place(row)} is on {timeline.label(times[row])}, outside the span.",
            "The span must hold the whole outbreak, from the first infection on.",
            key=("time",),
        )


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
