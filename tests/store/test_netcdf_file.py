import numpy as np
import pytest
import xarray as xr

from epi_cli.store.netcdf_file import Group, Variable, write_netcdf


@pytest.mark.parametrize("second", ["2020-03-02", "2020-03-01T06:00:00"])
def test_xarray_reads_back_what_it_would_have_written(second, tmp_path):
    coordinates = {
        "âge": ["0-4", "≥75"],
        "time": np.array([0.0, 0.25]),
        "date": ("time", np.array(["2020-03-01", second], "datetime64[s]")),
    }
    variables = {
        "x": Variable(("âge", "time"), np.array([[1.0, np.nan], [np.inf, 4.0]]), "β"),
        "flag": Variable(("âge",), np.array([True, False]), "flag"),
        "steps": Variable(("time",), np.array([1, 2**60]), "steps"),
    }
    theirs = {
        name: (own.dimensions, own.values, {"long_name": own.long_name})
        for name, own in variables.items()
    }
    xr.Dataset(theirs, coordinates).to_netcdf(tmp_path / "theirs.nc", engine="h5netcdf")
    expected = xr.load_dataset(tmp_path / "theirs.nc", engine="h5netcdf")
    for group in Group(variables, coordinates), Group.of(expected):
        write_netcdf(tmp_path / "ours.nc", {"": group}, {})
        found = xr.load_dataset(tmp_path / "ours.nc", engine="h5netcdf")
        xr.testing.assert_identical(found, expected)
        assert found.dtypes == expected.dtypes
