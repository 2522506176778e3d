"""A table once it has been read: one row for each time, and the wanted columns as numbers."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from epi_cli.arrays import Floats, Mask
from epi_cli.data.periods.row_times import RowTimes
from epi_cli.data.tables.numbers import Bounds
from epi_cli.errors import InputError


@dataclass(frozen=True)
class History:
    """How a frame's columns stood on each day of publication."""

    days: Floats
    columns_on: Callable[[float], dict[str, Bounds]]
    first_known: Floats
    """For each of the frame's rows, the first day on which the file has it; or inf."""
    refusal: Callable[[int, str], InputError]
    """The error for a row of the frame that was known too early, given its period in words."""


@dataclass(frozen=True)
class Frame:
    times: RowTimes
    """The rows' times, which rise."""
    columns: dict[str, Bounds]
    places: list[str]
    """The file and line of each row."""
    history: History | None = None

    def under_names(self, column: str, names: list[str]) -> "Frame":
        """The frame with one of its columns under each of these names, and no other."""
        frame = replace(self, columns=dict.fromkeys(names, self.columns[column]))
        history = self.history
        if history is None:
            return frame

        def columns_on(day: float) -> dict[str, Bounds]:
            return dict.fromkeys(names, history.columns_on(day)[column])

        return replace(frame, history=replace(history, columns_on=columns_on))

    def has_values(self, names: list[str]) -> Mask:
        """The rows in which all of these columns have a value."""
        is_present = np.ones(len(self.places), dtype=bool)
        for name in names:
            is_present &= ~np.isnan(self.columns[name].low)
        return is_present
