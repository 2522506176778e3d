"""The layout of `chains.nc` and `trajectories.nc`."""

import sys
import threading
from collections.abc import Collection, Mapping
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from epi_cli.arrays import Floats
from epi_cli.spec.timeline import Timeline
from epi_cli.store.writer import replacing

SAMPLE_DIMENSIONS = ("chain", "draw")
_STATISTIC_TYPES = {"diverging": bool, "n_steps": np.int64, "tree_depth": np.int64}

_SAVING = threading.Lock()


def unused_name(name: str, taken: Collection[str]) -> str:
    while name in taken:
        name += "_"
    return name


def _dataset(
    variables: Mapping[str, tuple[tuple[str, ...], Any]], coordinates: dict[str, Any]
) -> xr.Dataset:
    """A variable that has a dimension's name gets an underscore, and its own name as an attribute."""
    stored = {}
    for name, (dimensions, values) in variables.items():
        safe = unused_name(name, {*coordinates, *variables}) if name in coordinates else name
        stored[safe] = (dimensions, values, {"long_name": name})
    return xr.Dataset(stored, coordinates)


def _sample_coordinates(example: Any) -> dict[str, Any]:
    return {name: np.arange(example.shape[i]) for i, name in enumerate(SAMPLE_DIMENSIONS)}


def _time_coordinates(times: Floats, timeline: Timeline, taken: Collection[str]) -> dict[str, Any]:
    time = unused_name("time", taken)
    coordinates: dict[str, Any] = {time: times + timeline.origin}
    dates = timeline.dates(times)
    if any(dates):
        coordinates[unused_name("date", taken)] = (time, np.array(dates, dtype="datetime64[s]"))
    return coordinates


def posterior_group(parameters: Mapping[str, Floats]) -> xr.Dataset:
    """ArviZ's `posterior` group, from arrays by chain and draw, and for a shape by knot too."""
    coordinates = _sample_coordinates(next(iter(parameters.values())))
    variables = {}
    for name, values in parameters.items():
        dimensions: tuple[str, ...] = SAMPLE_DIMENSIONS
        if values.ndim == 3:
            dimensions += (unused_name(f"{name}_knot", parameters),)
            coordinates[dimensions[-1]] = np.arange(values.shape[2])
        variables[name] = dimensions, values
    return _dataset(variables, coordinates)


def statistics_group(statistics: Mapping[str, Floats], unknowns: tuple[str, ...]) -> xr.Dataset:
    coordinates = _sample_coordinates(statistics["lp"])
    variables = {}
    for name, values in statistics.items():
        if values.ndim == 3:
            coordinates["parameter"] = list(unknowns)
        dimensions = (*SAMPLE_DIMENSIONS, "parameter")[: values.ndim]
        variables[name] = dimensions, values.astype(_STATISTIC_TYPES.get(name, np.float64))
    return _dataset(variables, coordinates)


def series_group(
    series: Mapping[str, Floats], times: Floats, timeline: Timeline, present: Mapping[str, Any]
) -> xr.Dataset:
    """A group of series, from arrays by row, with or without chain and draw in front.

    Only rows that are `present` are stored, because ArviZ cannot skip missing values. Where series
    differ in that, each has a time dimension of its own.
    """
    example = next(iter(series.values()))
    leading = SAMPLE_DIMENSIONS if example.ndim == 3 else ()
    coordinates = _sample_coordinates(example) if leading else {}
    masks = list(present.values())
    is_shared = all(np.array_equal(mask, masks[0]) for mask in masks)
    variables = {}
    for name, values in series.items():
        own = _time_coordinates(times[present[name]], timeline, series)
        if not is_shared:
            own = {unused_name(f"{name}_time", series): next(iter(own.values()))}
        coordinates |= own
        kept = values if present[name].all() else values[..., present[name]]
        variables[name] = (*leading, next(iter(own))), kept
    dataset = _dataset(variables, coordinates)
    # In observed_data too, so that a series has one name in every group.
    clashes = [name for name in SAMPLE_DIMENSIONS if name in dataset.data_vars]
    return dataset.rename({name: unused_name(name, series) for name in clashes})


def write_chains(path: Path, groups: Mapping[str, xr.Dataset]) -> None:
    tree = xr.DataTree.from_dict(dict(groups))
    tree.attrs["inference_library"] = "epi"
    _save(tree, path)


def write_paths(
    path: Path, scenarios: Mapping[str, tuple[list[str], Floats, Floats]], timeline: Timeline
) -> None:
    """Each scenario gives its variables' names, its times, and values by path, time and variable."""
    names = list(dict.fromkeys(name for own, _, _ in scenarios.values() for name in own))
    times = np.unique(np.concatenate([own for _, own, _ in scenarios.values()]))
    count = max(len(values) for _, _, values in scenarios.values())
    stacked = np.full((len(names), len(scenarios), count, len(times)), np.nan)
    for index, (own_names, own_times, values) in enumerate(scenarios.values()):
        rows = np.searchsorted(times, own_times)
        for column, name in enumerate(own_names):
            stacked[names.index(name), index][: len(values), rows] = values[..., column]
    clock = _time_coordinates(times, timeline, names)
    dimensions = (unused_name("scenario", names), unused_name("path", names), next(iter(clock)))
    coordinates = {dimensions[0]: list(scenarios), dimensions[1]: np.arange(count)} | clock
    variables = {name: (dimensions, values) for name, values in zip(names, stacked, strict=True)}
    _save(_dataset(variables, coordinates), path)


def _save(content: xr.Dataset | xr.DataTree, path: Path) -> None:
    """Write a NetCDF file by way of memory, because HDF5 may crash the process when a disk fills up."""
    # On a Dask worker xarray would ask the scheduler for a lock, which fails for a file in memory.
    dask = sys.modules.get("dask")
    with _SAVING, dask.config.set(scheduler="synchronous") if dask else nullcontext():
        written = content.to_netcdf(engine="h5netcdf")
    with replacing(path) as temporary:
        temporary.write_bytes(written)
