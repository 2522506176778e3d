"""`data.csv` and `reports.csv`: a run's own copy of its series, with the keys that read it back."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import numpy as np

from epi_cli.arrays import Floats
from epi_cli.data.dataset import Dataset, Observations
from epi_cli.data.periods.labels import MONTHS_IN
from epi_cli.data.periods.reporting_intervals import whole_months
from epi_cli.data.periods.row_times import DECIMAL_YEAR
from epi_cli.data.tables.numbers import as_range, range_text
from epi_cli.lazy import pd
from epi_cli.spec.dimensions import Dims, Strata, by_base_name, element_name, strata_of
from epi_cli.spec.schema.data import DataSpec
from epi_cli.spec.timeline import Timeline, snap
from epi_cli.store.netcdf import unused_name
from epi_cli.store.tables import clock_column
from epi_cli.store.writer import as_text

REPORTS = "reports.csv"


def data_file(
    dataset: Dataset, timeline: Timeline, strata: Strata
) -> tuple[pd.DataFrame, DataSpec | list[DataSpec]]:
    """The columns are time, date, the series, the days in each period of any uneven series, and labels.

    `time` and `date` give way to a series of their name. Each stratum has a row for each time. Series
    with other dimensions have rows of their own, and are read back as another table.
    """
    names = by_base_name(dataset.observations)
    time, date = unused_name("time", names), unused_name("date", names)
    intervals = {name: _interval(name, dataset, timeline, names) for name in names}
    uneven = {
        n: given
        for n, given in intervals.items()
        if isinstance(given, str) and given not in MONTHS_IN
    }
    clock = {time: clock_column(dataset.times, timeline), date: timeline.dates(dataset.times)}
    groups: dict[Dims, list[str]] = {}
    for name in names:
        groups.setdefault(strata.series.get(name, ()), []).append(name)
    revised = [
        name for name, elements in names.items() if dataset.observations[elements[0]].reports
    ]

    blocks, tables = [], []
    for dims, members in groups.items():
        for labels in strata_of(dims):
            columns: dict[str, Any] = clock | {dim.name: "" for dim in strata.dimensions}
            columns |= {dim.name: label for dim, label in zip(dims, labels, strict=True)}
            for name in members:
                series = dataset.aligned[element_name(name, labels)]
                columns[name] = _cells(series.low, series.high)
                if name in uneven:
                    lengths = snap(series.ends - series.starts)
                    columns[uneven[name]] = np.where(np.isfinite(lengths), lengths, np.nan)
            blocks.append(pd.DataFrame(columns))
        delays = {
            n: max(dataset.observations[element].lookahead for element in names[n]) for n in members
        }
        where = {
            dim.name: list(map(as_text, dim.labels)) if dim in dims else ""
            for dim in strata.dimensions
        }
        spec = {
            "path": "data.csv",
            "where": where if len(groups) > 1 else {},
            "time": time,
            "by": {dim.name: dim.name for dim in dims},
            "series": {name: name for name in members},
            "interval": {name: intervals[name] for name in members if intervals[name]} or None,
            "dated_by": "end",
            "lookahead": {name: days for name, days in delays.items() if days},
            "decimal": ".",
            "date_format": DECIMAL_YEAR if timeline.is_in_calendar_years else None,
        }
        plain = [name for name in members if name not in revised]
        if screened := [name for name in plain if name in dataset.screened]:
            tables.append(_of_only(DataSpec.model_validate(spec | {"ignore": "auto"}), screened))
        if others := [name for name in plain if name not in dataset.screened]:
            tables.append(_of_only(DataSpec.model_validate(spec | {"ignore": {}}), others))
        for name in members:
            if name in revised:
                ignore = {"ignore": "auto"} if name in dataset.screened else {}
                table = _of_only(DataSpec.model_validate(spec | ignore), [name])
                tables.append(_of_reports(table, uneven, strata))
    order = [time, date, *names, *uneven.values(), *(dim.name for dim in strata.dimensions)]
    return pd.concat(blocks)[order], tables if len(tables) > 1 else tables[0]


def _of_only(spec: DataSpec, names: list[str]) -> DataSpec:
    """A table's keys for some of its series."""

    def kept(by_series: Any) -> Any:
        return {name: value for name, value in (by_series or {}).items() if name in names}

    changes = {"series": kept(spec.series), "lookahead": kept(spec.lookahead)}
    return spec.model_copy(update=changes | {"interval": kept(spec.interval) or None})


def _report_columns(strata: Strata) -> list[str]:
    taken = [dim.name for dim in strata.dimensions]
    return [
        unused_name(name, taken) for name in ("series", "time", "date", "as_of", "value", "days")
    ]


def _of_reports(spec: DataSpec, uneven: Collection[str], strata: Strata) -> DataSpec:
    """The keys that read one series from `reports.csv` instead."""
    (name,), (series, time, _, as_of, value, days) = spec.series, _report_columns(strata)
    changes = {"path": REPORTS, "where": {series: name}, "time": time, "as_of": as_of}
    interval = {name: days} if name in uneven else spec.interval
    return spec.model_copy(update=changes | {"series": {name: value}, "interval": interval})


def reports_file(dataset: Dataset, timeline: Timeline, strata: Strata) -> pd.DataFrame | None:
    """`reports.csv`: each value as first published and as revised, if any series has such dates."""
    blocks = []
    for name, members in by_base_name(dataset.observations).items():
        dims = strata.series.get(name, ())
        for element, labels in zip(members, strata_of(dims), strict=True):
            series = dataset.observations[element]
            if series.reports is not None:
                columns = dict(
                    zip(_report_columns(strata), (name, *_reported(series, timeline)), strict=True)
                )
                columns |= {dim.name: "" for dim in strata.dimensions}
                columns |= {dim.name: label for dim, label in zip(dims, labels, strict=True)}
                blocks.append(pd.DataFrame(columns))
    return pd.concat(blocks) if blocks else None


def _reported(series: Observations, timeline: Timeline) -> tuple[Any, ...]:
    """A series' columns of `reports.csv`. A day of publication without a change restates a value."""
    reports = series.reports
    assert reports is not None
    first = int(reports.days.argmin()) if len(reports.days) else None
    pairs = reports.ends + 1j * reports.days
    if first is not None:
        quiet = np.setdiff1d(
            reports.published[reports.published > reports.days[first]], reports.days
        )
        pairs = np.append(pairs, reports.ends[first] + 1j * quiet)
    never = np.setdiff1d(series.ends[series.ends <= reports.published[-1]], reports.ends)
    pairs = np.sort(np.append(pairs, never + 1j * reports.published[-1]))
    ends, days = pairs.real, pairs.imag
    lengths = snap(ends - series.starts[np.searchsorted(series.ends, ends)])
    return (
        clock_column(ends, timeline),
        timeline.dates(ends),
        clock_column(days, timeline),
        _cells(*reports.on(ends, days)),
        np.where(np.isfinite(lengths), lengths, np.nan),
    )


def _interval(
    name: str, dataset: Dataset, timeline: Timeline, names: dict[str, list[str]]
) -> float | str | None:
    """What `data.interval` must say of a series: days, a calendar unit, a column of days, or nothing."""
    present = [
        series.take(series.is_present) for series in map(dataset.aligned.__getitem__, names[name])
    ]
    present = [series for series in present if len(series.ends)]
    if not present or any(np.isnan(series.starts).any() for series in present):
        return None
    steady = {_steady_interval(series, timeline) for series in present}
    return (len(steady) == 1 and steady.pop()) or unused_name(f"{name}_days", names)


def _cells(lows: Floats, highs: Floats) -> Any:
    if not np.any(lows < highs):
        return lows
    pairs = zip(lows.tolist(), highs.tolist(), strict=True)
    return np.array(
        [range_text(low, high) if low < high else low for low, high in pairs], dtype=object
    )


def _steady_interval(series: Observations, timeline: Timeline) -> float | str | None:
    """The days or the calendar unit that every period lasts, if there is one."""
    lengths = snap(series.ends - series.starts)
    months = {
        whole_months(*period, timeline) for period in zip(series.starts, series.ends, strict=True)
    }
    for unit, count in MONTHS_IN.items():
        if months == {count}:
            return unit
    return float(lengths[0]) if np.all(lengths == lengths[0]) and np.isfinite(lengths[0]) else None


def with_ranges(table: pd.DataFrame, dimensions: list[str]) -> pd.DataFrame:
    """The table in `data.csv` with numbers only. Each censored series gains two columns."""
    for name in table.columns[2:]:
        if name not in dimensions and not pd.api.types.is_numeric_dtype(table[name]):
            cells = ["" if pd.isna(cell) else cell for cell in table[name]]
            low, high = np.array([as_range(cell) or (np.nan, np.nan) for cell in cells]).T
            table[name] = np.where(low < high, np.nan, low)
            for side, bound in ("low", low), ("high", high):
                table[unused_name(f"{name}_{side}", table.columns)] = np.where(
                    low < high, bound, np.nan
                )
    return table
