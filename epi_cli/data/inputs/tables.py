"""An input by stratum, in time, or both."""

from dataclasses import replace

import numpy as np

from epi_cli.arrays import Floats, first_flagged
from epi_cli.data.inputs.cells import (
    Cells,
    fill_cells,
    numbers_in,
    refuse_missing,
    with_absent_as_zero,
)
from epi_cli.data.inputs.records import Input, Schedule
from epi_cli.data.inputs.running_totals import every_period
from epi_cli.data.inputs.series import series_in_time
from epi_cli.data.periods.row_times import time_columns
from epi_cli.data.request import Request
from epi_cli.data.series.build import chosen_rows
from epi_cli.data.series.expressions import Formulas
from epi_cli.data.series.rows import dated_rows, select
from epi_cli.data.series.summing import RATE_TITLE
from epi_cli.data.strata.grouping import Grouping, group_rows, label_columns, without_notes
from epi_cli.data.tables.table import Table
from epi_cli.errors import EpiError, InputError, listing, quoted
from epi_cli.spec.config import at_key
from epi_cli.spec.dimensions import Dims, count_of, strata_of
from epi_cli.spec.fields import as_list
from epi_cli.spec.schema.inputs import InputSpec

_LIKELY_CODES = (-9, -99, -999, -9999, -99999)


def read_by_stratum(
    name: str, spec: InputSpec, table: Table, dimensions: Dims, request: Request, is_people: bool
) -> Input:
    """The input, with any finer age bands added up."""
    columns = label_columns(spec.by, dimensions)
    dims, keys = tuple(columns), list(columns.values())
    if spec.time is None:
        table = select(table, request)
    else:
        table, _, request = chosen_rows(table, request)
    with at_key("data", "by"):
        table = without_notes(table, columns)
    if not len(table):
        raise InputError("the table has a header but no rows.", "Add some.", place=table.origin)
    formulas = _formula(name, spec, table)
    for column in formulas.columns if not spec.missing else ():
        _refuse_codes(table, column, request)

    schedule: Schedule | None = None
    # Gaps in time are bridged, but no stratum is.
    no_row = "zero" if spec.absent == "zero" else None
    if spec.time is None:
        grouping = group_rows(table, columns, no_row)
        cells = fill_cells(
            table, formulas, grouping, np.zeros(len(table), np.int64), 1, keys, request
        )
        cells = with_absent_as_zero(cells) if spec.absent == "zero" else cells
        refuse_missing(cells, grouping, table.origin, {})
        values = cells.values
    else:
        titles = time_columns(table, request)
        table, times = dated_rows(table, titles, formulas.columns, request)
        grouping = group_rows(table, columns, no_row)
        days, firsts, slots = np.unique(times.days, return_index=True, return_inverse=True)
        times = times.take(firsts)
        is_shifted = spec.absent == "zero" and formulas.shifts_rows(name)
        if (formulas.running_totals or is_shifted) and len(days) > 1:
            margin = formulas.rows_shifted(name) if is_shifted else 0
            times = every_period(name, times, request, margin)
            slots = np.searchsorted(times.days, days)[slots]
            if formulas.running_totals:  # A difference ends with its row.
                times = replace(times, dated_by=times.dated_by or "end")
        cells = fill_cells(
            table, formulas, grouping, slots, len(times.days), [*keys, *titles], request
        )
        ahead = int(max(formulas.rows_ahead(name), 0))
        values, schedule = series_in_time(
            name, spec, cells, times, grouping, ahead, table.origin, request
        )
    if spec.absent != "zero":
        _refuse_absent_strata(grouping, dims, table.origin)
    is_share = np.any(values % 1) or RATE_TITLE.search(" ".join([name, *formulas.columns]))
    if grouping.is_finer and is_share and not (spec.weights or spec.sum_rows or is_people):
        parts = values[0, grouping.strata == np.bincount(grouping.strata).argmax()]
        raise InputError(
            f"{name} has finer age bands than the config, and may not be a count. One stratum's add "
            f"up to {parts.sum():.4g}, and their mean is about {parts.mean():.4g}.",
            "To average shares or rates, name an input of people under `data.weights`. To add up counts, "
            "set `data.sum_rows: true`.",
            key=("data",),
        )
    return Input(
        dims=dims,
        values=_by_stratum(values, grouping, count_of(dims)),
        schedule=schedule,
        negative_at=_first_negative(cells, table.origin) if np.any(values < 0) else "",
        notes=list(table.notes),
    )


def _formula(name: str, spec: InputSpec, table: Table) -> Formulas:
    text = spec.value or _default_column(name, spec, table)
    try:
        return Formulas({name: text}, table)
    except EpiError as error:
        error.key = ("data", "value")
        raise


def _default_column(name: str, spec: InputSpec, table: Table) -> str:
    """The column that has the input's name, or is called `value`, or is all that the keys leave."""
    for title in name, "value":
        if table.find(title) is not None:
            return title
    named = [*spec.by.values(), *as_list(spec.time or []), *spec.where, *spec.excepted]
    used = set(map(table.find, named))
    left = [title for position, title in enumerate(table.header) if title and position not in used]
    if len(left) != 1:
        raise InputError(
            f"{table.origin} has no column {quoted(name)}.",
            f"Name the column of numbers here. Its columns are {listing(filter(None, table.header))}.",
            key=("data", "value"),
        )
    table.notes.append(f"the numbers are in column {quoted(left[0])}, the only one that is left")
    return left[0]


def _refuse_codes(table: Table, column: str, request: Request) -> None:
    """Refuse a value such as -99 that lies far below all the others."""
    numbers = numbers_in(table, column, request)
    lowest, following, *_ = [*np.unique(numbers[numbers < 0]), 0.0, 0.0]
    if lowest in _LIKELY_CODES and following > (lowest / 2 if lowest < -9 else -1):
        raise InputError(
            f"{lowest:g} in column {quoted(column)} may be a code for an unknown value.",
            f"If it is, set `data.missing: [{lowest:g}]`. If it is a true value, set "
            "`data.missing: [NA]`.",
            place=table.place(int(np.argmax(numbers == lowest))),
        )


def _by_stratum(values: Floats, grouping: Grouping, count: int) -> Floats:
    sums = np.zeros((count, len(values)))
    np.add.at(sums, grouping.strata, values.T)
    return np.ascontiguousarray(sums.T)


def _refuse_absent_strata(grouping: Grouping, dims: Dims, origin: str) -> None:
    found = np.bincount(grouping.strata, minlength=count_of(dims))
    if (stratum := first_flagged(found < grouping.expected)) is not None:
        raise InputError(
            f"a row is missing for {', '.join(strata_of(dims)[stratum])}.",
            "Add it; or, if no row means 0, set `data.absent: zero`.",
            place=origin,
        )


def _first_negative(cells: Cells, origin: str) -> str:
    lines = cells.lines[cells.values < 0]
    return f"{origin}:{lines.min()}"
