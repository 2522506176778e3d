"""`data.sum_rows`: adding up the rows of each time, once they are known to be parts of one count."""

import re

import numpy as np

from epi_cli.arrays import Floats, Integers, Mask, first_flagged
from epi_cli.data.frame import Frame
from epi_cli.data.numbers import Bounds
from epi_cli.data.repeats import label_columns, long_format_remedy, series_named_in
from epi_cli.data.request import Request
from epi_cli.data.rows import TOTAL_WORDS
from epi_cli.data.table import Table, loosely
from epi_cli.data.times import RowTimes
from epi_cli.errors import InputError, quoted

_ALL = re.compile(r"(all|alle|tous|total|overall|both)(_.*)?|.*_total|0+\+|ensemble")
MAX_LABELS = 500
"""A column with more different cells than this holds values, and no labels."""
FEWEST_TIMES = 3
"""A label that equals the sum of the others at this many times is their total."""
MAX_UNEVEN_SHARE = 0.1


def sum_rows(
    table: Table,
    times: RowTimes,
    time_columns: list[str],
    columns: dict[str, Bounds],
    counts: set[str],
    request: Request,
) -> Frame:
    """The columns added up at each time. The rows are in order, and `counts` cannot be negative."""
    labels = label_columns(table, time_columns, list(columns))
    for label in labels:
        if series_named_in(table, label, request) and len(table.distinct(label)[0]) > 1:
            raise InputError(
                f"column {quoted(table.header[label])} names different series, which must not be "
                "added up.",
                long_format_remedy(table, label, time_columns, list(columns), request),
                key=("data", "sum_rows"),
            )
    for name in counts:
        _refuse_negative_parts(table, times, name, columns[name].high, request)
    is_part = np.ones(len(table), dtype=bool)
    for label in labels:
        is_part &= ~_total_rows(table, label, times.days, next(iter(columns.values())).low, request)

    _, firsts, slots = np.unique(times.days, return_index=True, return_inverse=True)
    sizes = np.bincount(slots, is_part).astype(np.int64)
    is_complete = _complete_times(table, times.take(firsts).days, firsts, sizes, request)
    _warn_of_copies(table, labels, times.days, request)

    def added(values: Floats, name: str) -> Floats:
        if name in counts and request.spec.repair == "missing":
            values = np.where(columns[name].high < 0, np.nan, values)
        return np.where(is_complete, np.add.reduceat(np.where(is_part, values, 0), firsts), np.nan)

    sums = {
        name: Bounds(added(low, name), added(high, name)) for name, (low, high) in columns.items()
    }
    table.notes.append(f"up to {sizes.max()} rows are added up for each time")
    return Frame(times.take(firsts), sums, list(map(table.place, firsts)))


def _refuse_negative_parts(
    table: Table, times: RowTimes, name: str, values: Floats, request: Request
) -> None:
    is_inside = (times.days >= request.first) & (times.days <= request.last)
    if (row := first_flagged((values < 0) & is_inside & (request.spec.repair is None))) is not None:
        raise InputError(
            f"{values[row]:g} in column {quoted(name)} would be added to the other rows of "
            f"{request.timeline.label(times.days[row])}.",
            f"If it is a code for an unknown value, set `data.missing: [{values[row]:g}]`. If it "
            "corrects an earlier count, set `data.repair: carry_forward`, which adds it in.",
            place=table.place(row),
        )


def _total_rows(table: Table, label: int, days: Floats, values: Floats, request: Request) -> Mask:
    """The rows whose label is a total of the other labels: by its name, or by its values."""
    cells, codes = table.distinct(label)
    is_total = np.zeros(len(cells), dtype=bool)
    if not 1 < len(cells) <= MAX_LABELS:
        return is_total[codes]
    _, slots = np.unique(days, return_inverse=True)
    sums = np.zeros((len(cells), slots.max() + 1))
    np.add.at(sums, (codes, slots), values)
    whole = sums.sum(axis=0)
    sums, whole = sums[:, whole > 0], whole[whole > 0]
    has_parts = np.count_nonzero(sums.any(axis=1)) > 2 and len(whole) >= FEWEST_TIMES
    title = quoted(table.header[label])
    for index, (cell, own) in enumerate(zip(cells, sums, strict=True)):
        others = whole - own
        is_equal = np.isclose(own, others)
        if (
            loosely(cell) in TOTAL_WORDS
            or _ALL.fullmatch(loosely(cell))
            or (has_parts and is_equal.all())
        ):
            is_total[index] = True
            gap = (
                f" At {np.sum(~is_equal)} times they differ from the sum of the other rows: to fit "
                "them instead, choose them with `data.where`."
            )
            request.progress.warn(
                f"The rows with {quoted(cell)} in column {title} are totals, so they are not added "
                f"in.{'' if is_equal.all() else gap}"
            )
        elif has_parts and np.mean((own >= others) & (own <= 1.05 * others)) >= 0.8:
            raise InputError(
                f"the rows with {quoted(cell)} in column {title} are about the sum of the others, "
                "so adding them in would count everyone twice.",
                "Choose either them or the others with `data.where`, which takes a list.",
                key=("data", "sum_rows"),
            )
    return is_total[codes] & ~is_total.all()


def _complete_times(
    table: Table, days: Floats, firsts: Integers, sizes: Integers, request: Request
) -> Mask:
    """The times whose rows make up the whole count."""
    if request.spec.absent == "zero":
        return sizes > 0
    if request.spec.absent == "missing":
        return np.asarray(sizes == sizes.max())
    usual = np.bincount(sizes).argmax()
    is_inside = (days >= request.first) & (days <= request.last)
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
        request.doubt(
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
