"""Wide tables, which have one column per date."""

import re

from epi_cli.data.table import Table
from epi_cli.spec.schema import DataSpec

TIME, VALUE = "date", "value"
_DATE_LIKE = re.compile(r"\d{1,4}[-/. ](\d\d?|[A-Za-z]{3,9})[-/. ]\d{2,4}([T ].*)?|(19|20)\d{6}")


def _dated(table: Table) -> list[int]:
    return [i for i, title in enumerate(table.header) if _DATE_LIKE.fullmatch(title)]


def is_wide(table: Table, spec: DataSpec) -> bool:
    return len(_dated(table)) > 1 and (spec.time is None or table.find(spec.time) is None)


def lengthen(table: Table) -> Table:
    """A row for each date of each row, with the columns `date` and `value` after the others."""
    dated = _dated(table)
    labels = sorted(set(range(len(table.header))) - {*dated, table.find(TIME), table.find(VALUE)})
    rows = [
        [*kept, table.header[i], row[i]]
        for row in table.rows
        for kept in [[row[k] for k in labels]]
        for i in dated
    ]
    table.notes.append(f"{len(dated)} columns are dates, and their cells form the column {VALUE!r}")
    header = [*(table.header[i] for i in labels), TIME, VALUE]
    lines = [line for line in table.lines for _ in dated]
    return Table(table.origin, header, rows, lines, table.delimiter, table.notes)
