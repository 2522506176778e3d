"""`data.average_rows`: the mean of several samples that have the same time."""

import numpy as np

from epi_cli.arrays import Floats
from epi_cli.data.periods.row_times import RowTimes
from epi_cli.data.series.frame import Frame
from epi_cli.data.tables.numbers import Bounds
from epi_cli.data.tables.table import Table


def average_rows(table: Table, times: RowTimes, columns: dict[str, Bounds]) -> Frame:
    """Each column's mean over the rows of a time that have a value. The rows are in order.

    A censored sample leaves the mean within a range. In a column with no negative value, `<5` is 0 to 5.
    """
    firsts = np.unique(times.days, return_index=True)[1]

    def mean(low: Floats, high: Floats) -> Bounds:
        is_present = ~np.isnan(low)
        if not np.any(high < 0):
            low = np.maximum(low, 0)
        samples = np.add.reduceat(is_present.astype(np.float64), firsts)
        samples[samples == 0] = np.nan
        sums = (np.add.reduceat(np.where(is_present, side, 0), firsts) for side in (low, high))
        return Bounds(*(each / samples for each in sums))

    most = np.diff(firsts, append=len(table)).max()
    table.notes.append(f"up to {most} rows are averaged for each time")
    means = {name: mean(*bounds) for name, bounds in columns.items()}
    return Frame(times.take(firsts), means, list(map(table.place, firsts)))
