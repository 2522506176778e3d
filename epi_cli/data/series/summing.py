"""`data.sum_rows`: adding up the rows of each time, once they are known to be parts of one count."""

import re

import numpy as np

from epi_cli.arrays import Floats, Integers, Mask, first_flagged
from epi_cli.data.periods.row_times import RowTimes, read_times
from epi_cli.data.request import Request
from epi_cli.data.series.expressions import Formulas
from epi_cli.data.series.frame import Frame
from epi_cli.data.series.pauses import pauses_in
from epi_cli.data.series.repeats import STAMP, label_columns, long_format_remedy, series_named_in
from epi_cli.data.series.reports.kinds import look_added, look_revised, subjects_of
from epi_cli.data.series.reports.publication import days_known
from epi_cli.data.series.totals import MAX_LABELS, sums_by_time, total_rows
from epi_cli.data.tables.numbers import Bounds
from epi_cli.data.tables.table import Table
from epi_cli.errors import InputError, quoted
from epi_cli.spec.tree import names_in

MAX_UNEVEN_SHARE = 0.1
LEAST_SHARE_OF_A_PAUSE = 0.15
RATE_TITLE = re.compile(
    r"%|(?<![a-z])(per.?(cent|capita|million|1)|pct"
    r"|(coverage|uptake|share|proportion|rate|ratio|index(?![ _]cases?))(?![a-z]))",
    re.I,
)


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
    values = next(iter(columns.values())).low
    for label in labels:
        if series_named_in(table, label, request) and len(table.distinct(label)[0]) > 1:
            raise InputError(
                f"column {quoted(table.header[label])} names different series, which must not be "
                "added up.",
                long_format_remedy(table, label, time_columns, list(columns), request),
                key=("data", "sum_rows"),
            )
        if len(dates := table.distinct(label)[0]) > 1 and all(map(STAMP.match, dates[:50])):
            _check_releases(table, label, labels, times, values, request)
    for name in counts:
        _refuse_negative_parts(table, times, name, columns[name].high, request)
    is_copy, is_rival = _copies(table, labels, times.days, values, request)
    is_part = ~(is_copy | is_rival)
    counted_once = np.where(is_part, values, 0.0)
    for label in labels:
        is_part &= ~total_rows(table, label, times.days, counted_once, request)

    _, firsts, slots = np.unique(times.days, return_index=True, return_inverse=True)
    sizes = np.bincount(slots, is_part).astype(np.int64)
    is_complete = _complete_times(table, times.take(firsts).days, firsts, sizes, request)
    is_complete[slots[is_rival]] = False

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
    if request.spec.ignore in (None, "auto") and not request.spec.published:
        for name in counts:
            parts = np.where(is_part, np.nan_to_num(columns[name].low), 0.0)
            is_paused = _times_of_pauses(
                table, labels, times.days, parts, name in running_totals, request
            )
            sums[name] = Bounds(*(np.where(is_paused, np.nan, side) for side in sums[name]))
    table.notes.append(f"up to {sizes.max()} rows are added up for each time")
    return Frame(times.take(firsts), sums, list(map(table.place, firsts)))


def _times_of_pauses(
    table: Table, labels: list[int], days: Floats, values: Floats, is_total: bool, request: Request
) -> Mask:
    """The times at which a large part paused its reports or caught up, so that the sum is wrong.

    A running total is right again as soon as it has caught up. A pause of all parts is left to the fit.
    """
    times = np.unique(days)
    is_paused = np.zeros(len(times), dtype=bool)
    for label in labels:
        cells = table.distinct(label)[0]
        if not 1 < len(cells) <= MAX_LABELS or len(times) < 3:
            continue
        sums = sums_by_time(table, label, days, values)
        rows = sums_by_time(table, label, days, np.ones(len(table)))
        counts = np.maximum(np.diff(sums, prepend=sums[:, :1]), 0) if is_total else sums
        is_large = counts.sum(axis=1) >= LEAST_SHARE_OF_A_PAUSE * counts.sum()
        for part in np.flatnonzero(is_large & rows.all(axis=1)):
            for paused, has_backlog in pauses_in(counts[part], np.median(np.diff(times)) == 1):
                zeros = paused[counts[part, paused] == 0]
                if not counts[:, zeros].any() or not request.is_inside(times[paused]).any():
                    continue
                is_paused[paused[:-1] if is_total and has_backlog else paused] = True
                request.progress.note(
                    "reporting-faults",
                    f"{quoted(cells[part])} reports nothing new for "
                    f"{request.timeline.span(times[zeros[0]] - 1, times[zeros[-1]])}, so the sum is set "
                    "aside until it has caught up. To fit it as it stands, set `data.ignore: {}`.",
                )
    return is_paused


def refuse_added_rates(
    table: Table, times: RowTimes, time_columns: list[str], formulas: Formulas, request: Request
) -> None:
    """Refuse to add up a column such as `per 100,000`, unless `data.where` lists the rows to add."""
    read = names_in(*formulas.trees.values())
    rates = [name for name in read if RATE_TITLE.search(name) and table.find(name) is not None]
    known = days_known(table, request) if request.publication else 0
    if not rates or len(np.unique(times.days + 1j * known)) == len(table):
        return
    labels = set(label_columns(table, time_columns, rates))
    listed = {table.position(column) for column in request.spec.where}
    if not any(len(table.distinct(label)[0]) > 1 for label in labels & listed):
        raise InputError(
            f"by its title, {quoted(rates[0])} holds rates, whose sum is not the rate of the whole.",
            "Multiply it by the column of each row's people, which gives counts. If all the rows are "
            "of the same people, as for subtypes, list the labels to add under `data.where`.",
            key=("data", "sum_rows"),
        )


def _check_releases(
    table: Table, label: int, labels: list[int], times: RowTimes, values: Floats, request: Request
) -> None:
    """A second column of dates that tells a time's rows apart may hold the date of each revision."""
    title = table.header[label]
    try:
        known = read_times(table.without_notes(), [title], request.quiet()).days
    except InputError:
        return
    subjects = subjects_of(table, times.days, [other for other in labels if other != label])
    if look_revised(subjects, known, values):
        raise InputError(
            f"rows with later dates in {quoted(title)} seem to revise earlier ones, and not add to them.",
            f"If they do, set `data.as_of: {title}`. If they add to them, set "
            f"`data.reported_on: {title}`.",
            key=("data", "sum_rows"),
        )
    if subjects.max() + 1 < len(subjects) and not look_added(subjects, known, values):
        request.progress.warn(
            "releases-added",
            f"Rows with different dates in {quoted(title)} are added up. If later ones revise earlier "
            "ones, name that column under `data.as_of`.",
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
        request.progress.warn(
            "uneven-rows",
            f"Most times have {usual} rows to add up, but {len(uneven)} do not and count as missing. "
            f"The first is that of {table.place(firsts[uneven[0]])}, with {sizes[uneven[0]]}. {remedy}",
        )
    return np.asarray(sizes == usual)


def _copies(
    table: Table, labels: list[int], days: Floats, values: Floats, request: Request
) -> tuple[Mask, Mask]:
    """The rows that repeat an earlier one exactly, and those that give its time and labels another value.

    That is telling only where labels are meant to tell rows apart, so that most times have most of them.
    """
    none = np.zeros(len(table), dtype=bool)
    parts = subjects_of(table, np.zeros(len(table)), labels)
    _, firsts, slots = np.unique(days + 1j * parts, return_index=True, return_inverse=True)
    is_repeat = firsts[slots] != np.arange(len(table))
    if not (parts.any() and is_repeat.any()):
        return none, none
    is_copy = is_repeat & np.isclose(values, values[firsts[slots]], rtol=0, atol=0, equal_nan=True)
    is_rival = is_repeat & ~is_copy
    is_full = len(firsts) > 0.8 * len(np.unique(days)) * (parts.max() + 1)
    if not is_full or is_rival.mean() > MAX_UNEVEN_SHARE / 2 or len(np.unique(values)) < 3:
        if is_repeat.mean() < 0.5:
            request.progress.warn(
                "repeated-rows",
                f"{is_repeat.sum()} rows have the same time and labels as another, and are added in too. "
                f"The first is at {table.place(int(is_repeat.argmax()))}: remove it if it is a copy.",
            )
        return none, none
    if is_copy.any():
        request.progress.note(
            "copied-rows",
            f"{is_copy.sum()} row(s) repeat the time, labels and value of another, and count once. The "
            f"first is at {table.place(int(is_copy.argmax()))}.",
        )
    if is_rival.any():
        request.progress.warn(
            "repeated-rows",
            f"{is_rival.sum()} row(s) give another value for the same time and labels, so those times "
            f"count as missing. The first is at {table.place(int(is_rival.argmax()))}: keep the "
            "right one.",
        )
    return is_copy, is_rival
