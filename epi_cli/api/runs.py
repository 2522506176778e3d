"""A run as Python programs and notebooks see it."""

from __future__ import annotations

import re
from datetime import date
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from epi_cli.errors import InputError
from epi_cli.store import run as stored

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ][\d:.]+)?")
_LABELS = (*stored.TEXT_COLUMNS, "location", "target", "scenario_id")


class Run(stored.Run):
    """A run folder, with its tables and figures. It serves wherever that folder's path does."""

    def __fspath__(self) -> str:
        return str(self.folder)

    @cached_property
    def _as_stored(self) -> stored.Run:
        """The same folder with its dates as text, which is how reports take it."""
        return stored.Run(self.folder)

    def table(self, name: str, text: tuple[str, ...] = _LABELS) -> pd.DataFrame:
        """Any of the run's CSV files, such as `contrasts.csv`, with its dates as dates."""
        table = super().table(name if self.has(name) else f"{name.removesuffix('.csv')}.csv", text)
        for column in table.columns.difference([*text, *self.dimensions, "output_type_id"]):
            if self._holds_dates(table[column]):
                # In microseconds, since nanoseconds do not reach back before 1678.
                table[column] = np.array(
                    table[column].astype(object).fillna("NaT"), "datetime64[us]"
                )
        return table

    def _holds_dates(self, column: pd.Series[Any]) -> bool:
        if column.isna().all():
            is_named_so = "date" in str(column.name).split("_")
            return is_named_so and isinstance(self.timeline.start, date)
        is_text = not pd.api.types.is_numeric_dtype(column)
        return is_text and all(_DATE.fullmatch(str(cell)) for cell in column.dropna().unique())

    @property
    def fit(self) -> Run:
        """The fit that this run is, or that it made on the way, as a forecast from a config does."""
        if self.manifest["command"] == "fit":
            return self
        if not self.has("fit/manifest.json"):
            raise InputError(
                f"{self.folder} holds no fit of its own.", "Use the fit that it was made from."
            )
        return open_run(self.folder / "fit")

    @cached_property
    def answer(self) -> str:
        """What the run found and how far to trust it, in the words that the command prints."""
        from epi_cli.report.answers.registry import answer_of

        answer = answer_of(self._as_stored)
        tables = [
            f"{caption}\n{pd.DataFrame(rows, columns=header).to_string(index=False)}".strip("\n")
            for caption, header, rows in answer.tables
        ]
        return "\n\n".join([*tables, "\n".join(answer.lines)])

    @cached_property
    def figures(self) -> dict[str, Figure]:
        """Matplotlib figures by name, drawn afresh. Changing one leaves the folder as it is."""
        from epi_cli.report.figures import figures_of

        return figures_of(self._as_stored)

    def _repr_html_(self) -> str:
        from epi_cli.report.page import render_cell

        return render_cell(self._as_stored)


def open_run(folder: str | PathLike[str]) -> Run:
    """The run in a folder that `epi` wrote."""
    if not isinstance(folder, str | PathLike):
        raise InputError("this is no path.", "Give that of a run folder.", place="folder")
    return Run(stored.open_run(Path(folder)).folder)
