"""A table's time columns as days on the model's clock, whichever way they are written."""

import re
from dataclasses import dataclass, replace
from datetime import date
from typing import cast

import numpy as np

from epi_cli.arrays import Floats, Integers, Mask
from epi_cli.data.periods import labels
from epi_cli.data.periods.dates import Dates, dates_of_unix_times, read_dates
from epi_cli.data.periods.labels import Label
from epi_cli.data.periods.reporting_intervals import (
    Days,
    ReportingInterval,
    calendar_months,
    calendar_weeks,
)
from epi_cli.data.periods.seasons import (
    are_seasons,
    first_of_season,
    refuse_seasons,
    refuse_stray_weeks,
)
from epi_cli.data.periods.yearless import lack_a_year, no_year, with_years
from epi_cli.data.request import Request
from epi_cli.data.tables.numbers import as_number, is_missing, read_column
from epi_cli.data.tables.table import Table, loosely, words_of
from epi_cli.errors import InputError, listing, quoted
from epi_cli.spec.config import at_key
from epi_cli.spec.timeline import UNITS, ordinals_of, snap

TIME_COLUMNS = (
    "date",
    "time",
    "day",
    "week ending",
    "week starting",
    "week",
    "month",
    "year",
    "target_end_date",
)

DECIMAL_YEAR = "decimal_year"

_SPREADSHEET_EPOCH = date(1899, 12, 30)
_SIDE_WORDS = {
    "start": r"start|\bbegin|commenc|\bw/?c\b|\bweek of\b|^from$|first day|anfang|beginn|inicio|début",
    "end": r"\bend(ing|ed|date)?\b|weekending|\bw/?e\b|^to$|last day|ende\b|\bfin\b",
}


@dataclass(frozen=True)
class RowTimes:
    """What the time columns say of each row."""

    days: Floats
    """The day that each row names, or the last day of the period that it names. NaN if it has none."""
    starts: Floats | None = None
    """When each row's period begins, if the columns say so themselves."""
    interval: ReportingInterval | None = None
    """The calendar's weeks, months or years, if the rows name those."""
    dated_by: str | None = None
    """Which end of its period a day is, if the config or the column's title says."""

    def take(self, rows: Integers | Mask) -> "RowTimes":
        starts = None if self.starts is None else self.starts[rows]
        return replace(self, days=self.days[rows], starts=starts)


def time_columns(table: Table, request: Request) -> list[str]:
    """The columns that `data.time` names, or else the first with a usual title."""
    with at_key("data", "time"):
        usual = [name for name in TIME_COLUMNS if table.find(name) is not None]
        if columns := request.spec.time_columns or usual[:1]:
            return [table.header[table.position(name)] for name in columns]
        raise InputError(
            f"{table.origin} has no column called {listing(TIME_COLUMNS[:3])}.",
            f"Set `data.time` to the one that holds the times. Its columns are {listing(table.header)}.",
        )


def read_times(table: Table, columns: list[str], request: Request) -> RowTimes:
    """Each row's time. A cell that cannot be read gives NaN, for the caller to judge."""
    columns = with_year(table, columns, request)
    if request.known_times is None:
        return _read_times(table, columns, request)
    cells = (
        request.spec.dated_by,
        str(request.spec.interval),
        *columns,
        *table.grid[:, list(map(table.position, columns))].flat,
    )
    if cells not in request.known_times:
        trial, quiet = table.without_notes(), request.quiet()
        request.known_times[cells] = (
            _read_times(trial, columns, quiet),
            trial.notes,
            quiet.progress.findings,
        )
    times, notes, findings = request.known_times[cells]
    table.notes.extend(notes)
    request.progress.report(*findings)
    return cast(RowTimes, times)


def _read_times(table: Table, columns: list[str], request: Request) -> RowTimes:
    if len(columns) == 1:
        return _one_column(table, columns[0], request)
    years = [name for name in columns if _holds_years(table.distinct(name)[0], request)]
    others = [name for name in columns if name not in years[:1]]
    if len(columns) == 2 and are_seasons(table.distinct(columns[0])[0]):
        return _season_and_number(table, columns[0], columns[1], request)
    if years and len(others) == 1:
        return _year_and_number(table, years[0], others[0], request)
    if years and len(others) == 2:
        return _year_month_day(table, years[0], others, request)
    if len(columns) == 2:
        first, last = (_one_column(table, name, request) for name in columns)
        if not np.any(first.days > last.days) and first.interval is None and last.interval is None:
            _refuse_shared_days(first.days, last.days, columns)
            return RowTimes(np.where(np.isnan(first.days), np.nan, last.days), first.days - 1)
    raise InputError(
        f"the columns {listing(columns)} do not make a period for each row.",
        "List the columns of a year and a week, a year and a month, a year, month and day, or each "
        "row's first and last day, in that order.",
        key=("data", "time"),
    )


def _refuse_shared_days(firsts: Floats, lasts: Floats, columns: list[str]) -> None:
    """Where periods end on the day that the next begins, one of the two dates is not included."""
    if (
        np.all(firsts < lasts)
        and np.isin(np.unique(lasts), firsts).mean() >= 0.5
        and np.diff(np.unique(firsts)).min(initial=np.inf) > 1
    ):
        raise InputError(
            "each period ends on the day that the next begins, so one of its two dates lies outside it.",
            f"If the first is included, set `data.time: {columns[0]}` and `data.dated_by: start`. If the "
            f"last is, set `data.time: {columns[1]}` and `data.dated_by: end`.",
            key=("data", "time"),
        )


def _numbers(cells: list[str], request: Request) -> list[float]:
    """The plain numbers among some cells."""
    present = [cell for cell in cells if not is_missing(cell, request.missing_codes)]
    values = [as_number(cell, request.spec.decimal or ".") for cell in present]
    numbers = [value for value in values if value is not None]
    return numbers if 2 * len(numbers) > len(present) else []


def _holds_years(cells: list[str], request: Request) -> bool:
    numbers = _numbers(cells, request)
    return bool(numbers) and all(year.is_integer() and 1500 <= year < 2200 for year in numbers)


def with_year(table: Table, columns: list[str], request: Request) -> list[str]:
    """A column of weeks, months or days of the month, with the columns beside it that complete it."""
    spec, column = request.spec, columns[0]
    if (
        len(columns) > 1
        or spec.date_format
        or spec.year
        or not isinstance(request.timeline.start, date)
    ):
        return columns
    beside = {
        unit: [title for title in table.header if labels.unit_named_by(title) == unit]
        for unit in ("year", "month")
    }
    years = [title for title in beside["year"] if _holds_years(table.distinct(title)[0], request)]
    if len(years) != 1:
        return columns
    cells = [cell for cell in table.distinct(column)[0] if cell]
    is_small = all(
        re.fullmatch(r"[0-5]?\d(\.0)?", cell) or labels.month_number(cell) for cell in cells
    )
    if is_small and labels.unit_named_by(column) in ("week", "month", "quarter"):
        return [*years, column]
    if is_small and loosely(column) == "day" and len(beside["month"]) == 1:
        is_day_of_month = all(1 <= number <= 31 for number in _numbers(cells, request))
        return [*years, *beside["month"], column] if is_day_of_month else columns
    return columns


def _one_column(table: Table, column: str, request: Request) -> RowTimes:
    cells, codes = table.distinct(column)
    cells = ["" if is_missing(cell, request.missing_codes) else cell for cell in cells]
    form, is_dated = request.spec.date_format, isinstance(request.timeline.start, date)
    if request.spec.year:
        cells, form = with_years(cells, column, form, request.spec.year), None
        request = request.with_keys(date_format=None)
    filled = [cell for cell in cells[:200] if cell]
    if is_dated and not _numbers(filled, request) and lack_a_year(filled, column, form):
        raise no_year(filled[0], column)
    if form == DECIMAL_YEAR:
        return _decimal_years(table, column, request)
    if form and labels.names_no_day(form):
        found = [labels.label_in_form(cell, form) for cell in cells]
        return _labelled(table, column, found, filled, request).take(codes)
    numbers = [] if form else _numbers(cells, request)
    is_labelled = 2 * sum(labels.as_label(cell) is not None for cell in filled) > len(filled)
    if is_labelled and not form and (is_dated or not numbers):
        return _labelled(table, column, list(map(labels.as_label, cells)), filled, request).take(
            codes
        )
    is_compact = all(re.fullmatch(r"(19|20)\d{6}", cell) for cell in filled)
    is_dotted = any(re.fullmatch(r"\d\d?\.\d\d?\.\d+", cell) for cell in filled)
    if numbers and not (is_compact or is_dotted):
        return _numbered(table, column, request)
    try:
        dates, form = read_dates(cells, request)
    except InputError as error:
        error.place = table.place(0)
        raise
    table.notes.append(f"column {quoted(column)} holds dates of the form {form}")
    return RowTimes(_days(dates, column, request)[codes], dated_by=_side(column, request))


def _side(column: str, request: Request) -> str | None:
    words = words_of(column)
    # The start of symptoms or of treatment is no period's.
    if re.search(r"symptom|onset|ill|treat|case|erkrank|isolat|quarant", words) and not re.search(
        r"week|period", words
    ):
        return request.spec.dated_by
    named = [side for side, pattern in _SIDE_WORDS.items() if re.search(pattern, words)]
    return request.spec.dated_by or (named[0] if len(named) == 1 else None)


def _days(dates: Dates, column: str, request: Request) -> Floats:
    known = [day for day in dates if day]
    if known and not isinstance(request.timeline.start, date):
        raise InputError(
            f"column {quoted(column)} holds dates, but `time.start` is not one.",
            f"Give the span as dates. The data run from {min(known)} to {max(known)}.",
            key=("time",),
        )
    return np.array([np.nan if day is None else request.timeline.day(day) for day in dates])


def _labelled(
    table: Table, column: str, found: list[Label | None], examples: list[str], request: Request
) -> RowTimes:
    """The period of each label."""
    known = [label for label in found if label]
    if not known:
        return RowTimes(np.full(len(found), np.nan))
    unit = labels.unit_of(known, column, examples[0], request)
    system = labels.week_system(known, column, request) if unit == "week" else ""
    early = labels.weeks_early(known, system, request) if system else {}
    firsts = [label and labels.first_day(label, unit, system, early) for label in found]
    starts = _days(firsts, column, request) - 1
    if np.isnan(starts).all():
        return RowTimes(starts)
    timeline = request.timeline
    interval: ReportingInterval = (
        calendar_weeks(system, timeline)
        if system
        else calendar_months(labels.MONTHS_IN[unit], timeline)
    )
    ends = [
        start if np.isnan(start) else interval.ends_covering(start, start)[0] for start in starts
    ]
    table.notes.append(f"column {quoted(column)} names {f'{system.upper()} {unit}s'.lstrip()}")
    return RowTimes(np.array(ends), starts, interval)


def whole_numbers(table: Table, column: str) -> Integers:
    """A column of years, weeks, months or days, with 0 for a cell that is none."""
    cells, codes = table.distinct(column)
    matches = [
        re.fullmatch(r"(?:[^\W\d]{1,10}[ .-]?)?(\d{1,4})(?:\.0|[^\W\d])?", cell) for cell in cells
    ]
    numbers = [
        int(match[1]) if match else labels.month_number(cell) or 0
        for cell, match in zip(cells, matches, strict=True)
    ]
    return np.array(numbers, dtype=np.int64)[codes]


def _distinct_rows(table: Table, columns: list[str]) -> tuple[list[list[int]], Integers]:
    numbers = np.column_stack([whole_numbers(table, name) for name in columns])
    keys = numbers @ 10_000 ** np.arange(len(columns))
    _, firsts, codes = np.unique(keys, return_index=True, return_inverse=True)
    return numbers[firsts].tolist(), codes


def _year_and_number(table: Table, years: str, column: str, request: Request) -> RowTimes:
    pairs, codes = _distinct_rows(table, [years, column])
    firsts = np.unique(codes, return_index=True)[1]
    refuse_seasons([pairs[code] for code in np.argsort(firsts)], years, column)
    refuse_stray_weeks(pairs, years)
    return _numbered_periods(table, column, pairs, request).take(codes)


def _season_and_number(table: Table, seasons: str, column: str, request: Request) -> RowTimes:
    """Weeks or months in seasons such as 2021/22. Numbers below the first are of the second year."""
    cells, codes = table.distinct(seasons)
    years = np.array([int(cell[:4] or 0) for cell in cells])[codes]
    numbers = whole_numbers(table, column)
    first = first_of_season(numbers[codes == np.bincount(codes).argmax()], numbers, column)
    years += (numbers < first) & (years > 0)
    pairs, rows = np.unique(np.column_stack([years, numbers]), axis=0, return_inverse=True)
    return _numbered_periods(table, column, pairs.tolist(), request).take(rows.ravel())


def _numbered_periods(
    table: Table, column: str, pairs: list[list[int]], request: Request
) -> RowTimes:
    """The period of each pair of a year and a number from `column`. Either is 0 if it cannot be read."""
    cells = table.distinct(column)[0]
    unit = "month" if any(map(labels.month_number, cells)) else ""
    found = [Label(year, number, unit) if year and number else None for year, number in pairs]
    return _labelled(table, column, found, cells, request)


def _year_month_day(table: Table, years: str, others: list[str], request: Request) -> RowTimes:
    month, day = sorted(others, key=lambda title: labels.unit_named_by(title) != "month")
    triples, codes = _distinct_rows(table, [years, month, day])
    dates, _ = read_dates(
        ["{:04}-{}-{}".format(*triple) for triple in triples],
        request.with_keys(date_format="%Y-%m-%d"),
    )
    table.notes.append(f"the columns {listing([years, month, day])} make a date")
    return RowTimes(_days(dates, day, request)[codes], dated_by=request.spec.dated_by)


def _numbered(table: Table, column: str, request: Request) -> RowTimes:
    """A column of plain numbers: days, unless their title or their size shows otherwise."""
    spec, timeline = request.spec, request.timeline
    numbers = read_column(table, column, request.number_format()).high
    least, side = np.nanmin(numbers), _side(column, request)
    unit = labels.unit_named_by(column)
    if not isinstance(timeline.start, date) and timeline.unit != "day":
        return _counted_units(table, column, numbers, request)
    if not isinstance(timeline.start, date):
        if unit == "week" and spec.interval == "week":
            return _counted_weeks(numbers - timeline.origin / 7)
        if unit and spec.interval is None:
            _check_units_on_the_clock(column, unit, numbers, request)
        return RowTimes(snap(numbers - timeline.origin), dated_by=side)

    first, last = timeline.start.year, timeline.date_of(timeline.duration).year
    may_be_years = (
        spec.interval is None
        and loosely(column) not in ("day", "days")
        and np.any((numbers >= first) & (numbers < last + 1))
    )
    is_year = (
        "year" in (unit, timeline.unit)
        or spec.interval == "year"
        or least > timeline.duration
        or may_be_years
    )
    if is_year and _holds_years(table.distinct(column)[0], request):
        years, codes = _distinct_rows(table, [column])
        found = [Label(year, 1, "year") if year else None for (year,) in years]
        return _labelled(table, column, found, [""], request).take(codes)
    if least > 1500 and np.nanmax(numbers) < 2200 and np.nanmax(numbers % 1) > 0:
        if least > timeline.duration or timeline.unit == "year":
            return _decimal_years(table, column, request)
        if may_be_years:
            raise InputError(
                f"{least:g} in column {quoted(column)} may be a year, or that many days after "
                f"{timeline.start}.",
                f"For years, set `data.date_format: {DECIMAL_YEAR}`. For days, set `data.interval` "
                "to the days in a row.",
                key=("data", "time"),
            )
    if least > 1e8 and np.nanmax(numbers) < 1e13:
        table.notes.append(f"column {quoted(column)} holds Unix times")
        seconds = numbers / 1000 if np.nanmax(numbers) > 1e11 else numbers
        dates = dates_of_unix_times(seconds.tolist(), request)
        return RowTimes(_days(dates, column, request), dated_by=side)
    if least > max(timeline.duration, 10_000) or is_date_code(least, column):
        table.notes.append(f"column {quoted(column)} holds spreadsheet dates")
        serial = (timeline.start - _SPREADSHEET_EPOCH).days
        return RowTimes(np.floor(numbers) - serial, dated_by=side)
    if timeline.unit != "day":
        return _counted_units(table, column, numbers, request)
    if unit == "week" and spec.interval in ("week", 7) and np.any(numbers % 7 != least % 7):
        table.notes.append(f"column {quoted(column)} holds weeks since {timeline.start}")
        return _counted_weeks(numbers)
    if unit and spec.interval is None:
        raise _not_days(column, unit)
    table.notes.append(f"column {quoted(column)} holds days since {timeline.start}")
    return RowTimes(snap(numbers), dated_by=side)


def _counted_units(table: Table, column: str, numbers: Floats, request: Request) -> RowTimes:
    """Numbers in `time.unit`, unless their title names another."""
    timeline = request.timeline
    unit = "day" if loosely(column) in ("day", "days") else labels.unit_named_by(column)
    unit = unit if unit in UNITS else timeline.unit
    table.notes.append(f"column {quoted(column)} counts {unit}s")
    days = timeline.days_at(numbers * (UNITS[unit] / timeline.unit_days))
    return RowTimes(days, dated_by=_side(column, request))


def is_date_code(least: float, column: str) -> bool:
    """Whether numbers from this one up are spreadsheet dates, weeks such as 202440, or Unix times."""
    return least > 20_000 and loosely(column) not in ("day", "days")


def _check_units_on_the_clock(column: str, unit: str, numbers: Floats, request: Request) -> None:
    """On a clock of numbers, weeks or years may be its unit. Then they fill a good part of the span."""
    timeline, last = request.timeline, np.nanmax(numbers)
    weeks = "If they count weeks from the start, set `data.interval: week`. " * (unit == "week")
    if last - timeline.origin < timeline.duration / 3:
        raise InputError(
            f"the {unit}s in column {quoted(column)} reach {last:g}, but `time` runs to "
            f"{timeline.moment(timeline.duration)}, as if it counted days.",
            f"{weeks}If `time` and the rates are in {unit}s too, set `data.interval: 1`.",
            key=("data", "time"),
        )
    request.progress.note(
        "numbers-as-times",
        f"The numbers in {quoted(column)} are on the clock of `time`, so rates are per {unit}.",
    )


def _decimal_years(table: Table, column: str, request: Request) -> RowTimes:
    """Times such as 1950.5, which is halfway through that calendar year."""
    years = read_column(table, column, request.number_format()).high
    if not isinstance(request.timeline.start, date):
        raise InputError(
            "decimal years need a clock of dates.",
            "Give `time.start` as a date.",
            key=("data", "date_format"),
        )
    years = np.where((years >= 2) & (years < 9999), years, np.nan)
    table.notes.append(f"column {quoted(column)} holds decimal years")
    return RowTimes(np.round(ordinals_of(years) - request.timeline.start.toordinal(), 6))


def _counted_weeks(numbers: Floats) -> RowTimes:
    """Weeks numbered from the start: week 1 is the first seven days."""
    return RowTimes(snap(7 * numbers), snap(7 * numbers - 7), Days(0.0, 7.0, 7.0))


def _not_days(column: str, unit: str) -> InputError:
    remedies = {
        "week": "For weeks of the year, set `data.year` to that of the first row, or add a column of "
        f"years and set `data.time: [year, {column}]`. If week 1 is the seven days after `time.start`, "
        "set `data.interval: week`.",
        "year": "Write calendar years, such as 2021, or give each row's last day as a date.",
    }
    remedy = remedies.get(unit, f"Add a column of years, and set `data.time: [year, {column}]`.")
    return InputError(
        f"column {quoted(column)} holds plain numbers, which do not say which {unit}s are meant.",
        f"{remedy} If they are days since the start, set `data.interval` to the days in a row.",
        key=("data", "time"),
    )
