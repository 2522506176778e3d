"""Opening a run folder."""

from __future__ import annotations

import json
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from epi_cli.analysis.verdict import are_chains_apart
from epi_cli.arrays import Floats
from epi_cli.errors import InputError
from epi_cli.findings import Finding, Severity, with_severity
from epi_cli.lazy import pd
from epi_cli.model.copies import write_out
from epi_cli.spec.dimensions import element_name
from epi_cli.spec.document import read_document
from epi_cli.spec.schema.root import Spec
from epi_cli.spec.timeline import Timeline
from epi_cli.spec.validate import validate
from epi_cli.store.formats import current_manifest, current_results
from epi_cli.store.netcdf import ROWS
from epi_cli.store.saved_data import with_ranges
from epi_cli.store.tables import with_elements
from epi_cli.store.writer import checksum

if TYPE_CHECKING:
    import xarray as xr

TEXT_COLUMNS = (
    "scenario",
    "variable",
    "parameter",
    "variant",
    "series",
    "phase",
    "fit",
    "task",
    "against",
    "outcome",
    "policy",
)


class Run:
    """A run folder. Each file is read when first asked for."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._series: dict[str, dict[str, xr.DataArray]] = {}
        self._groups: dict[str, xr.Dataset] = {}
        self._rows: dict[str, dict[str, pd.DataFrame]] = {}

    def __repr__(self) -> str:
        return f"Run({str(self.folder)!r})"

    def has(self, name: str) -> bool:
        return (self.folder / name).is_file()

    @cached_property
    def manifest(self) -> dict[str, Any]:
        return current_manifest(self._json("manifest.json"), str(self.folder))

    @cached_property
    def results(self) -> dict[str, Any]:
        return current_results(self._json("results.json"), self.manifest["command"])

    @cached_property
    def findings(self) -> list[Finding]:
        return list(map(Finding.restore, self.results["findings"]))

    def messages(self, *severities: Severity) -> list[str]:
        """Those findings, each with its code, less any note that was shown on the way."""
        shown = self.results["warnings"]
        return [
            str(finding)
            for severity in severities
            for finding in with_severity(self.findings, severity)
            if finding.text not in shown or severity is not Severity.NOTE
        ]

    @property
    def is_unusable(self) -> bool:
        """Whether its numbers rest on chains that are far apart. A diagnosis only tells of those."""
        return self.manifest["command"] != "diagnose" and are_chains_apart(self.findings)

    def verify(self) -> None:
        """Refuse a run in which a file that a later command builds on is not as it was written."""
        for name, written in self.manifest.get("sha256", {}).items():
            if not self.has(name) or checksum(self.folder / name) != written:
                raise InputError(
                    "the file has changed since the run was made, or is cut short or missing.",
                    f"Restore it. Or fit again, from {self.folder / 'config.yaml'} or your own config.",
                    place=str(self.folder / name),
                )

    @property
    def is_backtest(self) -> bool:
        return "origins" in self.results

    @cached_property
    def spec(self) -> Spec:
        """The run's config, with its variants and stages written out."""
        return write_out(validate(read_document(self._file("config.yaml")))).spec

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
        found: dict[str, Floats] = {}
        for variable in self.group(group).data_vars.values():
            name, values = variable.attrs["long_name"], variable.values
            axes = [variable[axis].values.tolist() for axis in variable.dims[2:]]
            by_element = np.moveaxis(values.reshape(*values.shape[:2], -1), -1, 0)
            found |= zip(
                (element_name(name, labels) for labels in product(*axes)), by_element, strict=True
            )
        return found

    def series_in(self, group: str) -> dict[str, xr.DataArray]:
        """A group of the chains' series, stratum by stratum, at the times for which each has values."""
        if group not in self._series:
            self._series[group] = self._split_series(group)
        return self._series[group]

    def _split_series(self, group: str) -> dict[str, xr.DataArray]:
        found: dict[str, xr.DataArray] = {}
        for variable in self.group(group).data_vars.values():
            if str(variable.dims[-1]).endswith(ROWS):
                rows = variable[variable.dims[-1]].values
                elements = np.array([row.rpartition(" ")[0] for row in rows])
                found |= {
                    name: variable[..., elements == name]
                    for name in dict.fromkeys(elements.tolist())
                }
                continue
            dims = [axis for axis in self.dimensions if axis in variable.dims]
            for labels in product(*(variable[axis].values.tolist() for axis in dims)):
                stratum = variable.sel(dict(zip(dims, labels, strict=True)))
                name = element_name(variable.attrs["long_name"], labels)
                has_gaps = dims and np.isnan(stratum.values).any()
                found[name] = stratum.dropna(stratum.dims[-1], how="all") if has_gaps else stratum
        return found

    @cached_property
    def dimensions(self) -> list[str]:
        return self.spec.dimension_names if self.has("config.yaml") else []

    def by_element(self, table: pd.DataFrame, column: str = "variable") -> pd.DataFrame:
        """One of the run's tables, with names such as `I[60+]` in a column."""
        return with_elements(table, column, self.dimensions)

    @cached_property
    def data(self) -> pd.DataFrame:
        """A censored value is NaN, and its range is in the columns `<series>_low` and `_high`."""
        return with_ranges(self.table("data.csv", text=()), self.dimensions)

    @property
    def data_in_words(self) -> str:
        """The files, rows and columns that the data first came from. Empty if that is not recorded."""
        record = self.manifest.get("data", {})
        parts = dict.fromkeys(table.get("in_words") for table in record.get("tables", [record]))
        return "; ".join(filter(None, parts))

    @cached_property
    def chains(self) -> xr.DataTree:
        import xarray as xr

        with self._reading("chains.nc") as file, xr.open_datatree(file, engine="h5netcdf") as tree:
            return tree.load()

    @cached_property
    def groups(self) -> list[str]:
        """The names of the groups in `chains`."""
        import h5netcdf

        with self._reading("chains.nc") as file, h5netcdf.File(file) as opened:
            return list(opened.groups)

    def group(self, name: str) -> xr.Dataset:
        """One group of `chains`, read by itself, since the others can be large."""
        import xarray as xr

        if name not in self._groups:
            with self._reading("chains.nc") as file:
                self._groups[name] = xr.load_dataset(file, group=name, engine="h5netcdf")
        return self._groups[name]

    @cached_property
    def paths(self) -> xr.Dataset:
        import xarray as xr

        with self._reading("trajectories.nc") as file:
            return xr.load_dataset(file, engine="h5netcdf")

    def rows_by_element(self, name: str, column: str = "variable") -> dict[str, pd.DataFrame]:
        """A CSV file's rows for each element that it names in a column."""
        if name not in self._rows:
            groups = self.by_element(self.table(name), column).groupby(column, sort=False)
            self._rows[name] = {str(element): rows for element, rows in groups}
        return self._rows[name]

    def table(self, name: str, text: tuple[str, ...] = TEXT_COLUMNS) -> pd.DataFrame:
        """A CSV file, with its labels as they were before being guarded from spreadsheets."""
        table = pd.read_csv(
            self._file(name),
            converters=dict.fromkeys(
                [*text, *self.dimensions], lambda cell: cell.removeprefix("'")
            ),
            keep_default_na=False,
            na_values=[""],
        )
        for dimension in table.columns.intersection(self.dimensions):  # A total's labels are empty.
            table[dimension] = table[dimension].astype(object).fillna("")
        return table

    def _json(self, name: str) -> dict[str, Any]:
        with self._reading(name) as file:
            return dict(json.loads(file.read_text("utf-8")))

    @contextmanager
    def _reading(self, name: str) -> Iterator[Path]:
        file = self._file(name)
        try:
            yield file
        except (OSError, ValueError, TypeError):
            raise InputError("the file is damaged.", "Repeat the run.", place=str(file)) from None

    def _file(self, name: str) -> Path:
        if self.has(name):
            return self.folder / name
        if not self.folder.exists():
            raise InputError(
                f"there is no folder {self.folder.absolute()}.",
                "Check the path, and the working folder.",
            )
        raise InputError(
            f"{self.folder} has no {name}.",
            "Give the folder of a finished run, of a command that writes that file.",
        )


def open_run(folder: str | Path) -> Run:
    """The run in a folder that `epi` wrote."""
    run = Run(Path(folder))
    _ = run.manifest  # A folder that is no run, or of a later format, is refused at once.
    return run
