"""Two rows for one time: refused, with the remedy that suits what tells them apart."""

import json
import re

import numpy as np

from epi_cli.arrays import Floats, Mask, first_flagged
from epi_cli.data.periods.row_times import RowTimes
from epi_cli.data.request import Request
from epi_cli.data.tables.numbers import as_number, as_range, same_label
from epi_cli.data.tables.table import Table, loosely
from epi_cli.errors import InputError, quoted
from epi_cli.lazy import pd

MEASURE_TITLES = (
    r"variab|indi[ck]a|m[eé]tri[ck]|measure|series|outcome|signal|target|t[yi]p[eoa]?(?![a-z])|statistic"
    r"|unit(?![a-z])|disease|pathogen|host(?![a-z])|specie"
)
"""Titles of labels that may name different things. They only ever prompt a question or a remedy."""
STAMP = re.compile(r"\d+[-/.]\d+[-/.]\d+")


def label_columns(table: Table, times: list[str], values: list[str]) -> list[int]:
    """The columns that hold neither the time nor a value to be used."""
    taken = {table.position(name) for name in (*times, *values)}
    return [i for i, title in enumerate(table.header) if title and i not in taken]


def holds_measurements(table: Table, column: int, days: Floats) -> bool:
    """Whether a column holds numbers that keep changing. Codes of places or ages recur at each time."""
    cells, codes = table.distinct(column)
    if sum(as_number(cell.replace(",", ".")) is not None for cell in cells[:50]) < 0.8 * len(
        cells[:50]
    ):
        return False
    pairs = pd.unique(pd.factorize(days)[0] * len(cells) + codes)
    return bool(len(cells) > 1.5 * np.bincount(pairs // len(cells)).max() + 1)


def series_named_in(table: Table, column: int, request: Request) -> dict[str, str]:
    """For each series that the model wants, any label in this column that has its name."""
    cells = table.distinct(column)[0][:1000]
    return {name: cell for name in request.needs.names for cell in cells if same_label(cell, name)}


def repeated_rows(
    table: Table, times: RowTimes, columns: list[str], values: list[str], request: Request
) -> Mask:
    """The rows outside the span that share their time with another. Inside it they are refused.

    The rows are in order of time.
    """
    days = times.days
    is_second = np.append(False, np.diff(days) == 0)
    is_inside = request.is_inside(days)
    # With every time repeated, a `where` is missing even if the span is wrong too.
    is_refused = is_second & (is_inside | (not is_inside.any()))
    if (row := first_flagged(is_refused)) is not None:
        raise InputError(
            f"lines {table.lines[row - 1]} and {table.lines[row]} are both for "
            f"{request.timeline.label(days[row])}.",
            _remedy(table, times, row, columns, values, request),
            place=table.place(row),
        )
    is_repeated = is_second | np.append(is_second[1:], False)
    if is_repeated.any():
        table.notes.append(
            f"{is_repeated.sum()} rows outside the span share their time with another, and count "
            "as missing"
        )
    return np.asarray(is_repeated)


def _remedy(
    table: Table, times: RowTimes, row: int, columns: list[str], values: list[str], request: Request
) -> str:
    first, second = ([cell.strip() for cell in table.grid[each]] for each in (row - 1, row))
    time = table.position(columns[0])
    is_in_utc = any(finding.code == "utc-days" for finding in request.progress.findings)
    if first[time] != second[time] and is_in_utc:
        return "They may be different days by the local clock: set `data.timezone`."
    differing = [i for i in label_columns(table, columns, values) if first[i] != second[i]]
    if not differing and values:
        return (
            "No label tells them apart. Keep the one that is right. If they are samples of one thing, "
            "set `data.average_rows: true`."
        )
    if not differing:
        return "Remove one; or, if each row is a case, set `data.line_list: cases`."

    def rank(column: int) -> tuple[int, bool, int]:
        """The likeliest label tells most rows apart, is text, and has few values."""
        cells, codes = table.distinct(column)
        told_apart = len(set(zip(times.days.tolist(), codes.tolist(), strict=True)))
        return -told_apart, as_number(first[column]) is not None, len(cells)

    best = min(differing, key=rank)
    title = table.header[best]
    lead = f"Column {quoted(title)} tells them apart ({quoted(first[best])} and {quoted(second[best])})."
    named = series_named_in(table, best, request)
    if named or re.search(MEASURE_TITLES, loosely(title)):
        return f"{lead} {long_format_remedy(table, best, columns, values, request)}"
    if not values and len(table.distinct(best)[0]) == len(table):
        return f"{lead} If each row is a case, set `data.line_list: {request.needs.names[0]}`."
    if STAMP.match(first[best]):
        return (
            f"{lead} If one revises the other, set `data.as_of: {_yaml(title)}`. "
            f"If it adds the reports of that day, set `data.reported_on` instead."
        )
    choice = f"Choose with `data.where: {{{_yaml(title)}: {_yaml(first[best])}}}`."
    return (
        f"{lead} {choice} If they are parts of one count, set `data.sum_rows: true` to add them up. "
        "If they are samples of one thing, set `data.average_rows: true`."
    )


def long_format_remedy(
    table: Table, label: int, columns: list[str], values: list[str], request: Request
) -> str:
    """How to take each series from its own rows of a table whose labels name different things."""
    numeric = [
        table.header[i]
        for i in label_columns(table, columns, [])
        if i != label and all(as_range(cell.strip()) for cell in table.grid[:20, i])
    ]
    column = values[0] if values else numeric[0] if len(numeric) == 1 else "COLUMN"
    labels = series_named_in(table, label, request)
    origin = "source" if request.spec.source else "path"
    given = request.spec.model_dump(by_alias=True, exclude_defaults=True, mode="json")
    kept = {
        key: value for key, value in given.items() if key not in ("where", "series", "sum_rows")
    }
    entries = [
        {origin: given.get(origin)}
        | kept
        | {"where": request.spec.where | {table.header[label]: labels.get(name, "LABEL")}}
        | {"series": {name: request.spec.series.get(name, column)}}
        for name in (request.spec.series or dict.fromkeys(request.needs.names)) | labels
    ]
    lines = "".join(f"\n    - {_yaml(entry)}" for entry in entries[:6])
    return f"Take each series from its own rows, with a list of tables:\n  data:{lines}"


def _yaml(value: object) -> str:
    """A value as it could be pasted into a config."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_yaml(key)}: {_yaml(item)}" for key, item in value.items()) + "}"
    if isinstance(value, str) and re.fullmatch(r"\w([\w ./+-]*[\w+])?", value) and value != "null":
        return value
    return json.dumps(value, ensure_ascii=False)
