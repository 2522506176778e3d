"""Wide tables, which have one column per date, week, month or year."""

import re
from dataclasses import replace

import numpy as np

from epi_cli.data.periods.labels import as_label
from epi_cli.data.periods.row_times import TIME_COLUMNS
from epi_cli.data.periods.yearless import lack_a_year
from epi_cli.data.tables.table import Table
from epi_cli.spec.schema.data import DataSpec

TIME, VALUE = "date", "value"
DATE_LIKE = re.compile(
    r"(\d\d?[-/. ] ?(\d\d?|[A-Za-z]{3,9})[-/. ] ?\d{2,4}|\d{4}[-/. ] ?(\d\d?|[A-Za-z]{3,9})[-/. ] ?\d\d?)"
    r"\.?([T ].*)?|(19|20)\d{6}"
)


def dated_columns(table: Table, has_other_part: bool = True) -> list[int]:
    """The columns whose titles are dates; or, in a table with no time column, calendar periods."""
    dates = [i for i, title in enumerate(table.header) if DATE_LIKE.fullmatch(title)]
    has_times = any(table.find(name) is not None for name in TIME_COLUMNS)
    if len(dates) > 1 or (has_times and not has_other_part):
        return dates
    periods = [
        i
        for i, title in enumerate(table.header)
        if as_label(title) or re.fullmatch(r"(19|20)\d\d", title)
    ]
    yearless = [i for i, title in enumerate(table.header) if lack_a_year([title])]
    return max(periods, yearless, key=len)


def is_wide(table: Table, spec: DataSpec) -> bool:
    """A table may have a row for each year and a column for each month, as `time: [year, date]` says."""
    given = [TIME] if TIME in spec.time_columns else spec.time_columns
    if any(table.find(name) is not None for name in given):
        return False
    return len(dated_columns(table, has_other_part=len(spec.time_columns) > 1)) > 1


def lengthen(table: Table) -> Table:
    """A row for each date of each row, with the columns `date` and `value` after the others."""
    dated = dated_columns(table)
    labels = sorted(set(range(len(table.header))) - {*dated, table.find(TIME), table.find(VALUE)})
    titles = np.array([table.header[i] for i in dated], dtype=object)
    grid = np.column_stack(
        [
            np.repeat(table.grid[:, labels], len(dated), axis=0),
            np.tile(titles, len(table)),
            table.grid[:, dated].ravel(),
        ]
    )
    table.notes.append(f"{len(dated)} columns are dates, and their cells form the column {VALUE!r}")
    header = [*(table.header[i] for i in labels), TIME, VALUE]
    lines = np.repeat(table.lines, len(dated))
    return replace(table, header=header, grid=grid, lines=lines)
