"""A table once it has been read: one row for each time, and the wanted columns as numbers."""

from dataclasses import dataclass

import numpy as np

from epi_cli.arrays import Mask
from epi_cli.data.numbers import Bounds
from epi_cli.data.times.row_times import RowTimes


@dataclass(frozen=True)
class Frame:
    times: RowTimes
    """The rows' times, which rise."""
    columns: dict[str, Bounds]
    places: list[str]
    """The file and line of each row."""

    def has_values(self, names: list[str]) -> Mask:
        """The rows in which all of these columns have a value."""
        is_present = np.ones(len(self.places), dtype=bool)
        for name in names:
            is_present &= ~np.isnan(self.columns[name].low)
        return is_present
