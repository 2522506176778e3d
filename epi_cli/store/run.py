"""Opening a run folder."""

import json
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from epi_cli.arrays import Floats
from epi_cli.errors import InputError
from epi_cli.spec.document import read_document
from epi_cli.spec.schema.root import Spec
from epi_cli.spec.timeline import Timeline
from epi_cli.spec.validate import validate
from epi_cli.spec.variants import expand_variants
from epi_cli.store.saved_data import with_ranges
from epi_cli.store.writer import FORMAT

_TEXT_COLUMNS = ("scenario", "variable", "parameter", "variant", "series", "phase", "fit", "task")


class Run:
    """A run folder. Each file is read when first asked for."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def __repr__(self) -> str:
        return f"Run({str(self.folder)!r})"

    def has(self, name: str) -> bool:
        return (self.folder / name).is_file()

    @cached_property
    def manifest(self) -> dict[str, Any]:
        return self._json("manifest.json")

    @cached_property
    def results(self) -> dict[str, Any]:
        return self._json("results.json")

    @cached_property
    def spec(self) -> Spec:
        return expand_variants(validate(read_document(self._file("config.yaml"))))

    @cached_property
    def summary(self) -> pd.DataFrame:
        return self.table("summary.csv").set_index("parameter")

    @cached_property
    def trajectories(self) -> pd.DataFrame:
        return self.table("trajectories.csv")

    @cached_property
    def truth(self) -> pd.DataFrame:
        return self.table("truth.csv")

    @cached_property
    def forecast(self) -> pd.DataFrame:
        return self.table("forecast.csv")

    @cached_property
    def timeline(self) -> Timeline:
        return Timeline.of(self.spec.time)

    @cached_property
    def draws(self) -> dict[str, Floats]:
        """Each quantity's draws by chain, under its name in the summary."""
        return self.draws_in("posterior")

    def draws_in(self, group: str) -> dict[str, Floats]:
        found = {}
        for variable in self.chains[group].data_vars.values():
            name, values = variable.attrs["long_name"], variable.values
            if values.ndim == 2:
                found[name] = values
            else:
                found |= {f"{name}[{knot}]": values[..., knot] for knot in range(values.shape[2])}
        return found

    @cached_property
    def data(self) -> pd.DataFrame:
        """A censored value is NaN, and its range is in the columns `<series>_low` and `_high`."""
        return with_ranges(self.table("data.csv", text=()))

    @cached_property
    def chains(self) -> xr.DataTree:
        with xr.open_datatree(self._file("chains.nc"), engine="h5netcdf") as tree:
            return tree.load()

    @cached_property
    def paths(self) -> xr.Dataset:
        return xr.load_dataset(self._file("trajectories.nc"), engine="h5netcdf")

    def table(self, name: str, text: tuple[str, ...] = _TEXT_COLUMNS) -> pd.DataFrame:
        """A CSV file, with its labels as they were before being guarded from spreadsheets."""
        return pd.read_csv(
            self._file(name),
            converters=dict.fromkeys(text, lambda cell: cell.removeprefix("'")),
            keep_default_na=False,
            na_values=[""],
        )

    def _json(self, name: str) -> dict[str, Any]:
        try:
            return dict(json.loads(self._file(name).read_text("utf-8")))
        except (json.JSONDecodeError, UnicodeDecodeError, TypeError):
            raise InputError(
                "the file is damaged.", "Repeat the run.", place=str(self.folder / name)
            ) from None

    def _file(self, name: str) -> Path:
        if not self.has(name):
            raise InputError(
                f"{self.folder} has no {name}.",
                "Give the folder of a finished run, of a command that writes that file.",
            )
        return self.folder / name


def open_run(folder: str | Path) -> Run:
    """The run in a folder that `epi` wrote."""
    run = Run(Path(folder))
    if run.manifest.get("format") != FORMAT:
        raise InputError(
            f"{folder} is in format {run.manifest.get('format')}, and this epi reads {FORMAT}.",
            "Upgrade epi.",
        )
    return run
