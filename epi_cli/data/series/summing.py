"""`data.sum_rows`: adding up the rows of each time, once they are known to be parts of one count."""

import numpy as np

from epi_cli.arrays import Floats, Integers, Mask, first_flagged
from epi_cli.data.periods.row_times import RowTimes
from epi_cli.data.request import Request
from epi_cli.data.series.frame import Frame
from epi_cli.data.series.repeats import STAMP, label_columns, long_format_remedy, series_named_in
from epi_cli.data.series.totals import total_rows
from epi_cli.data.tables.numbers import Bounds
from epi_cli.data.tables.table import Table
from epi_cli.errors import InputError, quoted

MAX_UNEVEN_SHARE = 0.1


def sum_rows(
    table: Table,
    times: RowTimes,
    time_columns: list[str],
    columns: dict[str, Bounds],
    counts: set[str],
    running_totals: set[str],
    request: Request,
) -> Frame:
    """The columns added up at each time. The rows are in order, and `counts` cannot be negative."""
    labels = label_columns(
        table, time_columns, [name for name in columns if table.find(name) is not None]
    )
    for label in labels:
        if series_named_in(table, label, request) and len(table.distinct(label)[0]) > 1:
            raise InputError(
                f"column {quoted(table.header[label])} names different series, which must not be "
                "added up.",
                long_format_remedy(table, label, time_columns, list(columns), request),
                key=("data", "sum_rows"),
            )
        if len(dates := table.distinct(label)[0]) > 1 and all(map(STAMP.match, dates[:50])):
            _warn_of_releases(table, label, times.days, request)
    for name in counts:
        _refuse_negative_parts(table, times, name, columns[name].high, request)
    is_part = np.ones(len(table), dtype=bool)
    for label in labels:
        is_part &= ~total_rows(table, label, times.days, next(iter(columns.values())).low, request)

    _, firsts, slots = np.unique(times.days, return_index=True, return_inverse=True)
    sizes = np.bincount(slots, is_part).astype(np.int64)
    is_complete = _complete_times(table, times.take(firsts).days, firsts, sizes, request)
    _warn_of_copies(table, labels, times.days, request)

    def added(values: Floats, name: str) -> Floats:
        if name in counts and request.spec.repair == "missing":
            values = np.where(columns[name].high < 0, np.nan, values)
        # A stratum that has once had a row still has its running total when it has none.
        is_known = is_complete & (
            (name not in running_totals) | (sizes == np.maximum.accumulate(sizes))
        )
        return np.where(is_known, np.add.reduceat(np.where(is_part, values, 0), firsts), np.nan)

    sums = {
        name: Bounds(added(low, name), added(high, name)) for name, (low, high) in columns.items()
    }
    table.notes.append(f"up to {sizes.max()} rows are added up for each time")
    return Frame(times.take(firsts), sums, list(map(table.place, firsts)))


def _warn_of_releases(table: Table, label: int, days: Floats, request: Request) -> None:
    """A second column of dates that tells a time's rows apart may hold the date of each revision."""
    pairs = np.unique(np.column_stack([days, table.distinct(label)[1]]), axis=0)
    if len(pairs) > len(np.unique(days)):
        request.warn(
            f"Rows with different dates in {quoted(table.header[label])} are added up. If later ones "
            "revise earlier ones, name that column under `data.as_of`."
        )


def _refuse_negative_parts(
    table: Table, times: RowTimes, name: str, values: Floats, request: Request
) -> None:
    is_inside = request.is_inside(times.days)
    if (row := first_flagged((values < 0) & is_inside & (request.spec.repair is None))) is not None:
        raise InputError(
            f"{values[row]:g} in column {quoted(name)} would be added to the other rows of "
            f"{request.timeline.label(times.days[row])}.",
            f"If it is a code for an unknown value, set `data.missing: [{values[row]:g}]`. If it "
            "corrects an earlier count, set `data.repair: carry_forward`, which adds it in.",
            place=table.place(row),
        )


def _complete_times(
    table: Table, days: Floats, firsts: Integers, sizes: Integers, request: Request
) -> Mask:
    """The times whose rows make up the whole count."""
    if request.spec.absent == "zero":
        return sizes > 0
    if request.spec.absent == "missing":
        return np.asarray(sizes == sizes.max())
    usual = np.bincount(sizes).argmax()
    is_inside = request.is_inside(days)
    remedy = (
        "If a stratum with no row had no events, set `data.absent: zero`. If its count is unknown, "
        "set `data.absent: missing`."
    )
    if np.sum(is_inside & (sizes > usual)) > MAX_UNEVEN_SHARE * is_inside.sum():
        raise InputError(
            f"the times have from {sizes.min()} to {sizes.max()} rows to add up, so some strata have "
            "no row.",
            remedy,
            key=("data", "sum_rows"),
        )
    uneven = np.flatnonzero(is_inside & (sizes != usual))
    if uneven.size:
        request.warn(
            f"Most times have {usual} rows to add up, but {len(uneven)} do not and count as missing. "
            f"The first is that of {table.place(firsts[uneven[0]])}, with {sizes[uneven[0]]}. {remedy}"
        )
    return np.asarray(sizes == usual)


def _warn_of_copies(table: Table, labels: list[int], days: Floats, request: Request) -> None:
    """Warn of a row that has the time and every label of another, where most rows have their own."""
    if not labels:
        return
    keys = np.column_stack([days, *(table.distinct(label)[1] for label in labels)])
    _, firsts = np.unique(keys, axis=0, return_index=True)
    copies = np.setdiff1d(np.arange(len(table)), firsts)
    if 0 < len(copies) < len(table) / 2:
        request.progress.warn(
            f"{len(copies)} rows have the same time and labels as another, and are added in too. The "
            f"first is at {table.place(copies[0])}: remove it if it is a copy."
        )
