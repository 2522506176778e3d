"""A first reading of an unknown table: which keys under `data` would give one series of counts.

These are guesses, so each comes with a sentence for the user to check. They are only ever written into a
new config, and no fit makes them.
"""

import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from epi_cli.arrays import Floats, Integers, Mask
from epi_cli.data.periods.labels import unit_named_by
from epi_cli.data.periods.row_times import TIME_COLUMNS
from epi_cli.data.request import Needs, Request
from epi_cli.data.series.build import chosen_rows
from epi_cli.data.series.extent import ANY_DATES
from epi_cli.data.series.rows import dated_rows
from epi_cli.data.tables.numbers import read_column
from epi_cli.data.tables.table import Table, loosely, words_of
from epi_cli.errors import InputError, listing, quoted
from epi_cli.progress import Progress
from epi_cli.spec.schema.data import DataSpec

SERIES = "cases"
FEWEST_TIMES = 6

# Words in columns' titles, in English and in the languages of some large agencies.
_TIME = re.compile(r"dat[eau]|time|day|week|woche|semaine|semana|month|fecha|jour|period|onset")
_COUNT = re.compile(r"case|\bcas[io]?s?\b|f[aä]ll|positiv|confirm|admission|hospitali|onset|infect")
_OTHER_COUNT = re.compile(r"death|count\b|value|number|anzahl|total|\bn\b")
_NEW = re.compile(r"new|nuov|daily|weekly|nouveau|nuevo|neue?\b")
_RUNNING = re.compile(r"cum|total|kumul|acumul|confirmed")
_NO_COUNT = re.compile(
    r"\b(u?id|code\d?|codice|fips|location|per|rate|age|year|lat|long?)\b|%|percent|in[cz]iden[cz]|avg"
)
_STRATUM = re.compile(
    r"regio|state|count(y|ry)|locat|provin|area|district|kreis|land|town|city|admin|\bage|alter|sex|gender"
)


@dataclass
class Reading:
    keys: dict[str, Any] = field(default_factory=dict)
    """What to add under `data`."""
    choices: list[str] = field(default_factory=list)


def inspect_table(whole: Table, spec: DataSpec) -> Reading:
    """Fill in what `spec` leaves open."""
    request = Request(spec=spec, timeline=ANY_DATES, needs=Needs([]), progress=Progress())
    table, _, request = chosen_rows(whole, request)
    reading = Reading()
    columns, table, days = _times(table, request)
    if not request.spec.time:
        reading.keys["time"] = columns[0]
        reading.choices.append(f"The times are in column {quoted(columns[0])} (data.time).")
    is_repeated = len(np.unique(days)) < len(days) and not spec.published
    if spec.line_list:
        return reading
    if spec.series:
        counts = _named_column(table, request)
        column = next(iter(counts), None)
    else:
        counts = _count_columns(table, columns, request)
        column = _likeliest(counts, is_repeated)
    if not spec.series and column is None:
        if not is_repeated:
            raise InputError(
                f"it is unclear which column of {table.origin} holds the counts.",
                f"Add --set data.series.{SERIES}=COLUMN. Its columns are {listing(table.header)}.",
            )
        reading.keys["line_list"] = SERIES
        reading.choices.append(
            "No column looks like a count, so each row is one case (data.line_list)."
        )
        return reading
    values = None if column is None else counts[column]
    if is_repeated and not spec.sum_rows:
        kept = _settle_strata(table, days, values, reading)
        days, counts = days[kept], {title: cells[kept] for title, cells in counts.items()}
    if column is not None:
        _choose_series(column, counts, days, reading)
    return reading


def _times(table: Table, request: Request) -> tuple[list[str], Table, Floats]:
    """The likeliest columns of times, the rows that have one, and their days."""
    usual = [table.header[at] for name in TIME_COLUMNS if (at := table.find(name)) is not None]
    titled = [title for title in table.header if _TIME.search(words_of(title))]
    titled.sort(key=lambda title: "onset" not in words_of(title))
    guesses = [[title] for title in dict.fromkeys([*usual, *titled, *table.header[:1]])]
    errors = []
    # Undated rows do not matter yet, and a line list may have them.
    lenient = request.with_keys(line_list=SERIES)
    for columns in [request.spec.time_columns] if request.spec.time else guesses:
        try:
            dated, times = dated_rows(table, columns, [], lenient)
        except InputError as error:
            errors.append(error)
            continue
        # Small numbers would pass for days since the start of this clock.
        is_recent = ANY_DATES.date_of(times.days.min()).year >= 1800
        if is_recent and len(np.unique(times.days)) >= FEWEST_TIMES:
            return columns, dated, times.days
    if errors and (request.spec.time or usual or titled):
        raise errors[0]
    raise InputError(
        f"found no column of {table.origin} with {FEWEST_TIMES} or more dates, weeks or months.",
        f"Name it with --set data.time=COLUMN. Its columns are {listing(table.header)}. For days that "
        "are only numbered, start from plain `epi init`.",
    )


def _count_columns(table: Table, times: list[str], request: Request) -> dict[str, Floats]:
    """The columns of whole numbers whose titles do not show them to be something else."""
    found = {}
    for title in table.header:
        if not title or title in times or _NO_COUNT.search(words_of(title)):
            continue
        if unit_named_by(title) and not _COUNT.search(words_of(title)):
            continue
        try:
            values = read_column(table, title, request.number_format(is_whole=True)).high
        except InputError:
            # A bad cell in what is plainly the count must not hand the choice to another column.
            cells = table.distinct(title)[0]
            if _COUNT.search(words_of(title)) and 2 * sum(map(str.isdigit, cells)) > len(cells):
                raise
            continue
        if _is_whole(values):
            found[title] = values
    return found


def _is_whole(values: Floats) -> bool:
    known = values[np.isfinite(values)]
    return bool(len(known) and np.mean(known == np.round(known)) > 0.9)


def _named_column(table: Table, request: Request) -> dict[str, Floats]:
    """The column that the user has named, unless it is a formula. It is checked like a guessed one."""
    title = request.spec.series[SERIES].strip("`")
    if table.find(title) is None:
        return {}
    values = read_column(table, title, request.number_format(is_whole=True)).high
    if np.isfinite(values).any() and not _is_whole(values):
        raise InputError(
            f"column {quoted(title)} does not hold whole numbers, so it is a rate or an average.",
            f"Name a column of counts. The columns are {listing(table.header)}.",
        )
    return {title: values}


def _likeliest(counts: dict[str, Floats], is_repeated: bool) -> str | None:
    """New cases before other cases, and those before other counts."""

    def score(title: str) -> int:
        words = words_of(title)
        kind = 4 if _COUNT.search(words) else 2 if _OTHER_COUNT.search(words) else 0
        return kind + bool(_NEW.search(words))

    best = max(counts, key=score, default=None)
    is_only = len(counts) == 1 and not is_repeated
    return best if best is not None and (score(best) or is_only) else None


def _settle_strata(table: Table, days: Floats, values: Floats | None, reading: Reading) -> Mask:
    """Choose the rows of totals, or else add the strata up. Return the rows that are then used.

    Neither is done unless places, ages and the like tell all the rows of a time apart.
    """
    kept = np.ones(len(days), bool)
    strata = {
        title: table.distinct(at)
        for at, title in enumerate(table.header)
        if _STRATUM.search(words_of(title)) and len(table.distinct(at)[0]) > 1
    }
    keys = np.column_stack([days, *(codes for _, codes in strata.values())])
    if len(np.unique(keys, axis=0)) < len(days):
        return kept  # Reading the data then says what the repeats might be.
    for title, (cells, codes) in strata.items():
        total = None if values is None else _label_of_total(codes[kept], days[kept], values[kept])
        if total is not None:
            kept &= codes == total
            reading.keys.setdefault("where", {})[title] = cells[total]
            reading.choices.append(
                f"Only the rows with {quoted(cells[total])} in column {quoted(title)} are used, since "
                "they are the sum of the others (data.where)."
            )
    if len(np.unique(days[kept])) < kept.sum():
        labels = {title: len(np.unique(codes[kept])) for title, (_, codes) in strata.items()}
        parts = [f"{count} labels of {title}" for title, count in labels.items() if count > 1]
        reading.keys["sum_rows"] = True
        reading.choices.append(
            f"The rows of each time are added up, over {listing(parts)} (data.sum_rows). To keep only "
            "some, list their labels under data.where."
        )
    return kept


def _label_of_total(codes: Integers, days: Floats, values: Floats) -> int | None:
    """The label, among four or more, that has about half of the sum at nearly every time."""
    values, times = np.nan_to_num(values, posinf=0), np.unique(days, return_inverse=True)[1]
    largest = int(np.bincount(codes, values).argmax())
    whole, of_label = np.bincount(times, values), np.bincount(times, values * (codes == largest))
    shares = of_label[whole > 0] / whole[whole > 0]
    is_half = len(shares) > 0 and np.mean(np.abs(shares - 0.5) < 0.01) > 0.8
    return largest if is_half and len(np.unique(codes)) > 3 else None


def _choose_series(column: str, counts: dict[str, Floats], days: Floats, reading: Reading) -> None:
    totals = np.bincount(np.unique(days, return_inverse=True)[1], np.nan_to_num(counts[column]))
    steps = np.diff(totals[totals > 0])
    never_falls = len(steps) > 0 and np.mean(steps >= 0) >= 0.9 and steps.sum() > 0
    words = words_of(column)
    is_running = (
        never_falls and not _NEW.search(words) and (_RUNNING.search(words) or len(steps) >= 30)
    )
    name = column if column.isidentifier() else f"`{column}`"
    reading.keys["series"] = {SERIES: f"diff({name})" if is_running else name}
    if is_running:
        choice = f"Column {quoted(column)} is a running total, so the counts are its differences"
    else:
        choice = (
            f"Column {quoted(column)} is taken as new events in each period, not as those present"
        )
    others = [title for title in counts if loosely(title) != loosely(column)]
    choice += " (data.series)." + (f" Other counts are {listing(others)}." if others else "")
    if never_falls and not is_running:
        choice += f" It hardly ever falls: if it is a running total, write diff({name})."
    reading.choices.append(choice)
    if not is_running and reading.keys.get("sum_rows") and np.any(counts[column] < 0):
        reading.keys["repair"] = "carry_forward"
        reading.choices.append("Negative counts are corrections, and are added in (data.repair).")
    elif np.any(steps < 0) if is_running else np.any(totals < 0):
        reading.keys["repair"] = "missing"
        reading.choices.append("Negative counts are treated as unknown (data.repair).")
