"""The layout of `chains.nc` and `trajectories.nc`."""

from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from epi_cli.arrays import Floats
from epi_cli.spec.dimensions import Dims, Strata, by_base_name, count_of, positions, sizes_of, union
from epi_cli.spec.timeline import Timeline
from epi_cli.store.netcdf_file import Group, Variable, write_netcdf

ROWS = "_stratum_and_time"
SAMPLE_DIMENSIONS = ("chain", "draw")
_STATISTIC_TYPES = {
    "diverging": bool,
    "n_steps": np.int64,
    "tree_depth": np.int64,
    "mode": np.int64,
}


def unused_name(name: str, taken: Collection[str]) -> str:
    while name in taken:
        name += "_"
    return name


def _group(
    variables: Mapping[str, tuple[tuple[str, ...], Any]], coordinates: dict[str, Any]
) -> Group:
    """A variable that has a dimension's name gets an underscore, and its own name as an attribute."""
    stored = {}
    for name, (dimensions, values) in variables.items():
        safe = unused_name(name, {*coordinates, *variables}) if name in coordinates else name
        stored[safe] = Variable(dimensions, values, name)
    return Group(stored, coordinates)


def _sample_coordinates(example: Any) -> dict[str, Any]:
    return {name: np.arange(example.shape[i]) for i, name in enumerate(SAMPLE_DIMENSIONS)}


def _time_coordinates(times: Floats, timeline: Timeline, taken: Collection[str]) -> dict[str, Any]:
    time = unused_name("time", taken)
    coordinates: dict[str, Any] = {time: timeline.clock(times)}
    dates = timeline.dates(times)
    if any(dates):
        coordinates[unused_name("date", taken)] = (time, np.array(dates, dtype="datetime64[s]"))
    return coordinates


def _label_coordinates(dims: Dims) -> dict[str, Any]:
    return {dimension.name: list(dimension.labels) for dimension in dims}


def posterior_group(parameters: Mapping[str, Floats], by: Mapping[str, Dims]) -> Group:
    """ArviZ's `posterior` group, from arrays by chain, draw, the dimensions in `by`, and any knots."""
    coordinates = _sample_coordinates(next(iter(parameters.values()), np.zeros((1, 1))))
    variables = {}
    for name, values in parameters.items():
        labels = _label_coordinates(by.get(name, ()))
        dimensions: tuple[str, ...] = (*SAMPLE_DIMENSIONS, *labels)
        coordinates |= labels
        if values.ndim > len(dimensions):
            dimensions += (unused_name(f"{name}_knot", parameters),)
            coordinates[dimensions[-1]] = np.arange(values.shape[-1])
        variables[name] = dimensions, values
    return _group(variables, coordinates)


def statistics_group(statistics: Mapping[str, Floats], estimated: tuple[str, ...]) -> Group:
    coordinates = _sample_coordinates(statistics["lp"])
    variables = {}
    for name, values in statistics.items():
        if values.ndim == 3:
            coordinates["parameter"] = list(estimated)
        dimensions = (*SAMPLE_DIMENSIONS, "parameter")[: values.ndim]
        variables[name] = dimensions, values.astype(_STATISTIC_TYPES.get(name, np.float64))
    return _group(variables, coordinates)


def series_group(
    series: Mapping[str, Floats],
    times: Floats,
    timeline: Timeline,
    present: Mapping[str, Any],
    strata: Strata,
    has_no_gaps: bool = False,
) -> Group:
    """A group of series, from each stratum's array by row, with or without chain and draw in front.

    Only rows that are `present` are stored, because ArviZ cannot skip missing values. Where series
    differ in that, each has a time dimension of its own. A stratum has NaN in rows that only others have;
    or, with `has_no_gaps`, such a series has one dimension for the rows of all its strata.
    """
    example = next(iter(series.values()))
    leading = SAMPLE_DIMENSIONS if example.ndim == 3 else ()
    coordinates = _sample_coordinates(example) if leading else {}
    grouped = by_base_name(series)
    masks = {name: np.any([present[n] for n in names], axis=0) for name, names in grouped.items()}
    is_shared = len({mask.tobytes() for mask in masks.values()}) == 1
    variables = {}
    for name, members in grouped.items():
        if has_no_gaps and any(np.any(present[n] != masks[name]) for n in members):
            moments = np.array(
                timeline.dates(times) if timeline.dates(times)[0] else timeline.clock(times)
            )
            rows = [f"{n} {moment}" for n in members for moment in moments[present[n]]]
            coordinates[name + ROWS] = np.array(rows)
            values = np.concatenate([series[n][..., present[n]] for n in members], axis=-1)
            variables[name] = (*leading, name + ROWS), values
            continue
        clock = _time_coordinates(times[masks[name]], timeline, grouped)
        if not is_shared:
            clock = {unused_name(f"{name}_time", grouped): next(iter(clock.values()))}
        dims, values = strata.series.get(name, ()), series[members[0]]
        if dims:
            values = np.stack([np.where(present[n], series[n], np.nan) for n in members], axis=-2)
            values = values.reshape(*values.shape[:-2], *sizes_of(dims), len(times))
        coordinates |= (labels := _label_coordinates(dims)) | clock
        kept = values if masks[name].all() else values[..., masks[name]]
        variables[name] = (*leading, *labels, next(iter(clock))), kept
    stored = _group(variables, coordinates).variables
    # In observed_data too, so that a series has one name in every group.
    renamed = {name: unused_name(name, series) for name in SAMPLE_DIMENSIONS}
    return Group(
        {renamed.get(name, name): variable for name, variable in stored.items()}, coordinates
    )


def write_chains(path: Path, groups: Mapping[str, Group]) -> None:
    write_netcdf(path, groups, {"inference_library": "epi"})


class Paths(NamedTuple):
    """One scenario's part of a file of paths."""

    variables: list[str]
    times: Floats
    values: Floats
    """(paths, times, variables)."""
    strata: Strata

    def arrays(self) -> dict[str, tuple[Dims, list[int]]]:
        """The dimensions and the columns of each variable. The total of its strata is left out."""
        columns = {name: column for column, name in enumerate(self.variables)}
        return {
            name: (self.strata.by.get(name, ()), [columns[n] for n in self.strata.names(name)])
            for name in by_base_name(self.variables)
        }


def write_paths(
    path: Path, scenarios: Mapping[str, Paths], timeline: Timeline, statistics: Sequence[str] = ()
) -> None:
    """Each variable by scenario, path, time and stratum; or with `statistics` in place of paths."""
    arrays = [paths.arrays() for paths in scenarios.values()]
    names = list(dict.fromkeys(name for by_name in arrays for name in by_name))
    times = np.unique(np.concatenate([paths.times for paths in scenarios.values()]))
    count = max(len(paths.values) for paths in scenarios.values())
    clock = _time_coordinates(times, timeline, names)
    second = unused_name("statistic" if statistics else "path", names)
    leading = (unused_name("scenario", names), second, next(iter(clock)))
    coordinates = {
        leading[0]: list(scenarios),
        second: list(statistics) or np.arange(count),
    } | clock
    variables = {}
    for name in names:
        dims = union(*(by_name[name][0] for by_name in arrays if name in by_name))
        stacked = np.full((len(scenarios), count, len(times), count_of(dims)), np.nan)
        for block, paths, by_name in zip(stacked, scenarios.values(), arrays, strict=True):
            if name in by_name:
                scenario_dims, columns = by_name[name]
                chosen = paths.values[..., np.array(columns)[positions(scenario_dims, dims)]]
                block[: len(chosen), np.searchsorted(times, paths.times)] = chosen
        coordinates |= (labels := _label_coordinates(dims))
        variables[name] = (*leading, *labels), stacked.reshape(*stacked.shape[:3], *sizes_of(dims))
    write_netcdf(path, {"": _group(variables, coordinates)}, {})
