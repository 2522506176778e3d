"""Writing NetCDF files that xarray and ArviZ open.

xarray could write them too, but with the Dask that it then imports it would add a second to every fit.
"""

import io
import threading
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from epi_cli.store.writer import replacing

_SAVING = threading.Lock()


class Variable(NamedTuple):
    dimensions: tuple[str, ...]
    values: Any
    long_name: str


class Group(NamedTuple):
    """What xarray calls a Dataset."""

    variables: dict[str, Variable]
    coordinates: dict[str, Any]
    """The values along each dimension. A further coordinate, such as dates, is (dimension, values)."""

    @classmethod
    def of(cls, dataset: Any) -> "Group":
        """From an xarray Dataset that was read from such a file."""
        variables = {
            name: Variable(array.dims, array.values, array.attrs["long_name"])
            for name, array in dataset.data_vars.items()
        }
        coordinates = {
            name: array.values if array.dims == (name,) else (array.dims[0], array.values)
            for name, array in dataset.coords.items()
        }
        return cls(variables, coordinates)


def write_netcdf(path: Path, groups: Mapping[str, Group], attributes: Mapping[str, str]) -> None:
    """The group named "" is the root. It goes by way of memory, since HDF5 may crash on a full disk."""
    import h5netcdf

    memory = io.BytesIO()
    with _SAVING, h5netcdf.File(memory, "w") as file:
        file.attrs.update(attributes)
        for name, group in groups.items():
            _fill(file.create_group(name) if name else file, group)
    with replacing(path) as temporary:
        temporary.write_bytes(memory.getbuffer())


def _fill(target: Any, group: Group) -> None:
    further = {name: axis for name, axis in group.coordinates.items() if isinstance(axis, tuple)}
    along = {name: axis for name, axis in group.coordinates.items() if name not in further}
    target.dimensions = {name: len(values) for name, values in along.items()}
    for name, values in along.items():
        _store(target, name, (name,), values, {})
    for name, (dimension, values) in further.items():
        _store(target, name, (dimension,), values, {})
    for name, (dimensions, values, long_name) in group.variables.items():
        attributes = {"long_name": long_name}
        if attached := [key for key, (dimension, _) in further.items() if dimension in dimensions]:
            attributes["coordinates"] = " ".join(attached)
        _store(target, name, dimensions, values, attributes)


def _store(
    target: Any, name: str, dimensions: tuple[str, ...], values: Any, attributes: dict[str, str]
) -> None:
    """NetCDF has no dates and no flags, so those are stored by the CF conventions and xarray's."""
    import h5py

    values = np.asarray(values)
    kind, dtype = values.dtype.kind, values.dtype
    if kind == "M":
        first = values.min().astype("datetime64[D]")
        seconds = (values - first) // np.timedelta64(1, "s")
        unit, length = ("seconds", 1) if np.any(seconds % 86400) else ("days", 86400)
        attributes |= {"units": f"{unit} since {first} 00:00:00", "calendar": "proleptic_gregorian"}
        values, dtype = seconds // length, np.int64
    elif kind == "b":
        values, dtype = values.astype(np.int8), np.int8
        attributes["dtype"] = "bool"
    elif kind in "UOT":
        values, dtype = values.astype(object), h5py.string_dtype()
    fill = np.nan if kind == "f" else None
    stored = target.create_variable(name, dimensions, dtype, data=values, fillvalue=fill)
    stored.attrs.update(attributes)
