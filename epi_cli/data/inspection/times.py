"""Finding the columns whose cells are times."""

import re
from contextlib import suppress
from datetime import date, timedelta
from itertools import product

import numpy as np

from epi_cli.data.inspection.columns import determines, holds_numbers, sample_of
from epi_cli.data.inspection.draft import Answer, Draft, Question, TimeColumns, setting
from epi_cli.data.periods.dates import AmbiguousDates
from epi_cli.data.periods.labels import as_label, month_number, unit_named_by
from epi_cli.data.periods.reporting_intervals import commonest
from epi_cli.data.periods.row_times import RowTimes, read_times, whole_numbers
from epi_cli.data.periods.seasons import are_seasons
from epi_cli.data.periods.wide import DATE_LIKE, TIME, dated_columns, lengthen
from epi_cli.data.periods.yearless import lack_a_year
from epi_cli.data.request import Request
from epi_cli.data.series.extent import ANY_DATES
from epi_cli.data.series.rows import dated_rows
from epi_cli.data.tables.table import Table
from epi_cli.errors import InputError, listing, quoted

FEWEST_TIMES = 6
MOST_UNDATED = 0.1
"""The share of rows that may lack a time, for a column to be preferred as the earliest."""
_IN_WORDS = re.compile(r"(?=.*\d{4})(?=.*(?<!\d)\d\d?(?!\d)).*([A-Za-z]{3}|[年년]).*")
_CODE = re.compile(r"(1[89]|2[01])\d\d(\d\d){0,2}|[2-5]\d{4}|1?\d{9}(\d{3})?")
"""A year, alone or before a week or a month and day; a spreadsheet's date; or a Unix time."""
_SUNDAY, _MONDAY = 6, 0


def find_times(draft: Draft) -> None:
    """Set the draft's times, and keep the rows that have one."""
    is_wide = len(dated_columns(draft.table)) >= FEWEST_TIMES and draft.table.find(TIME) is None
    if is_wide and TIME in (draft.given.time_columns or [TIME]):
        draft.table = lengthen(draft.table)
        draft.choices.append(
            "The titles of the columns are times, and their cells form one series."
        )
    found = _readable(draft)
    if draft.given.time:
        titles = draft.given.time_columns
    else:
        chosen = _settle_weeks(_of_events(found, draft), found, draft)
        titles = chosen.titles
        named = listing(map(quoted, titles))
        if titles != [TIME] or not is_wide:
            draft.choose(f"The times are in {named}", time=titles if titles[1:] else titles[0])
    # A line list may have undated rows. Any other table's are refused when it is read in full.
    before, lenient = draft.table, draft.request.with_keys(line_list="cases")
    draft.table, times = dated_rows(before.without_notes(), titles, [], lenient)
    draft.days = times.days
    is_kept = np.isin(before.lines, draft.table.lines)
    draft.other_times = [
        TimeColumns(other.titles, other.times.take(is_kept))
        for other in found
        if other.titles != titles and is_kept.sum() == len(draft.table)
    ]


def _readable(draft: Draft) -> list[TimeColumns]:
    """Every column or group of columns that gives times. One that needs a key first is asked about."""
    table, found, unsettled = draft.table, [], []
    for titles in [*_single_columns(table), *_years_with_parts(table)]:
        request = draft.request
        is_yearless = lack_a_year(sample_of(table, table.position(titles[0])), titles[0])
        request = request if is_yearless and not titles[1:] else request.with_keys(year=None)
        try:
            found.append(TimeColumns(titles, _read(draft, titles, request)))
        except InputError as error:
            unsettled.append((titles, error))
            with suppress(InputError):  # Dates beside such weeks may settle them.
                found.append(
                    TimeColumns(titles, _read(draft, titles, request.with_keys(weeks="iso")))
                )
    found = [each for each in found if _is_plausible(each, table)]
    most = max((len(each.distinct) for each in found), default=0)
    for titles, refusal in unsettled:
        cells = len(table.distinct(titles[-1])[0])
        if cells > max(most + 1, FEWEST_TIMES - 1) and not draft.given.time:
            raise _about_the_year(refusal) if refusal.key == ("data", "year") else refusal
    return found


def _read(draft: Draft, titles: list[str], request: Request) -> RowTimes:
    """The times. Days that follow each other are not the same odd day of months that do."""
    table = draft.table.without_notes()
    try:
        return read_times(table, titles, request)
    except AmbiguousDates as error:
        days = {form: [day for day in dates if day] for form, dates in error.readings.items()}
        close, far = sorted(days, key=lambda form: max(days[form]) - min(days[form]))
        is_daily = (max(days[close]) - min(days[close])).days < 2 * len(days[close])
        if not is_daily or len(days[close]) < FEWEST_TIMES or {day.day for day in days[far]} == {1}:
            raise
        draft.choose(f"The dates are read as days of {days[close][0]:%B %Y}", date_format=close)
        return read_times(table, titles, request.with_keys(date_format=close))


def _about_the_year(error: InputError) -> Question:
    latest = (date.today() - timedelta(30)).year
    years = range(latest, latest - 3, -1)
    answers = [Answer(f"The first row is of {year}", setting(year=year)) for year in years]
    return Question(error.problem, answers, "For another year, give that in the same way.")


def _single_columns(table: Table) -> list[list[str]]:
    def is_time(cell: str) -> bool:
        forms = DATE_LIKE, _IN_WORDS, _CODE
        return len(cell) < 40 and bool(
            as_label(cell) or any(form.fullmatch(cell) for form in forms)
        )

    columns = []
    for position, title in enumerate(table.header):
        cells = [cell.removesuffix(".0") for cell in sample_of(table, position)]
        timelike = [cell for cell in cells if any(map(str.isdigit, cell)) or month_number(cell)]
        is_mostly = len(timelike) >= max(2, 0.7 * len(cells))
        if not is_mostly or table.header.count(title) > 1:
            continue
        if sum(map(is_time, timelike)) > 0.8 * len(timelike) or lack_a_year(timelike, title):
            columns.append([title])
    return columns


def _years_with_parts(table: Table) -> list[list[str]]:
    """A column of years or seasons with one of weeks or months, or with those of months and days."""
    ranges = {}
    for position, title in enumerate(table.header):
        cells, codes = table.distinct(position)
        if len(cells) < 300 and table.header.count(title) == 1:
            numbers = whole_numbers(table, title)
            if np.mean(numbers > 0) > 0.9:
                ranges[title] = numbers[numbers > 0].min(), numbers.max(), codes
    years = [title for title, (low, high, _) in ranges.items() if low >= 1800 and high < 2200]

    def is_part(title: str, unit: str, ends: tuple[int, ...], year: str) -> bool:
        """Codes of places may run from 1 to 12 too, but then their names are beside them."""
        _, high, codes = ranges[title]
        if high > max(ends) or unit_named_by(title) == unit:
            return bool(high <= max(ends))
        has_names = any(
            determines(codes, names := table.distinct(other)[1]) and determines(names, codes)
            for other in range(len(table.header))
            if not holds_numbers(table, other) and table.header[other] not in ranges
        )
        is_one_year = ranges[year][0] == ranges[year][1] and len(np.unique(codes)) > 0.8 * high
        return bool(high in ends or is_one_year) and not (has_names or unit_named_by(title))

    seasons = [
        title for at, title in enumerate(table.header) if are_seasons(table.distinct(at)[0][:50])
    ]
    groups = [
        [season, title]
        for season, title in product(seasons, ranges)
        if ranges[title][1] in (52, 53) or (ranges[title][1] <= 53 and unit_named_by(title))
    ]
    for year, title in product(years, ranges):
        if is_part(title, "month", (12,), year):
            days = [
                day
                for day, (low, high, _) in ranges.items()
                if low == 1 and high in (30, 31) and not unit_named_by(day)
            ]
            groups += [[year, title], *([year, title, day] for day in days)]
        elif is_part(title, "week", (52, 53), year) or is_part(title, "quarter", (4,), year):
            groups += [[year, title]] if ranges[title][1] > 4 or unit_named_by(title) else []
    return groups


def _is_plausible(found: TimeColumns, table: Table) -> bool:
    """Numbers such as 45682 or 2019 may be counts. As times, they follow each other evenly."""
    days = found.distinct
    if len(days) < 2 or np.isnan(found.days).mean() > 0.9:
        return False
    earliest, latest = np.quantile(found.days[~np.isnan(found.days)], [0.05, 0.95])
    if earliest < ANY_DATES.day(date(1800, 1, 1)) or latest > ANY_DATES.day(date.today()) + 3650:
        return False
    cells = sample_of(table, table.position(found.titles[0]))
    if len(found.titles) == 1 and not (_CODE.fullmatch(cells[0]) and len(cells[0]) != 8):
        return True
    gaps = np.diff(days)
    is_even = np.mean(np.abs(gaps - found.spacing) <= found.spacing / 10) >= 0.7
    return bool(is_even and np.isnan(found.days).mean() < MOST_UNDATED)


def _of_events(found: list[TimeColumns], draft: Draft) -> TimeColumns:
    """The finest of the times; and of several, the earliest, since the others are those of reports."""
    table = draft.table
    found = [each for each in found if len(each.distinct) >= FEWEST_TIMES]
    titles = [title for title in table.header if title]
    if not found and len(set(titles)) < len(titles) / 2:
        raise InputError(
            f"the titles of {table.origin} repeat, as they do under a header of two rows.",
            "Save a copy with one row of titles, and only the columns of one measure.",
        )
    if not found:
        raise InputError(
            f"found no column of {table.origin} with {FEWEST_TIMES} or more dates, weeks or months.",
            f"Name it with --set data.time=COLUMN. Its columns are {listing(table.header)}. For days "
            "that are only numbered, start from plain `epi init`.",
        )
    newest = max(np.nanmedian(each.days) for each in found)
    # A date of birth is no event's, and a column that most rows lack is some other event's.
    current = [each for each in found if np.nanmedian(each.days) > newest - 3650]
    fewest = min(np.isnan(each.days).mean() for each in current)
    full = [each for each in current if np.isnan(each.days).mean() <= fewest + MOST_UNDATED]
    finest = min(each.spacing for each in full)
    most = max(len(each.distinct) for each in full)
    rivals = [each for each in full if each.spacing <= 1.2 * finest or len(each.distinct) >= most]

    def rank(each: TimeColumns) -> tuple[bool, bool, float, int]:
        is_number = holds_numbers(table, table.position(each.titles[0]))
        lag = float(np.nanmean(each.days - rivals[0].days))
        return (
            each.times.starts is not None,
            is_number and not each.titles[1:],
            lag,
            -len(each.titles),
        )

    chosen = min(rivals, key=rank)
    for other in current:
        is_earlier = np.mean(other.days < chosen.days) > 5 * np.mean(other.days > chosen.days)
        if is_earlier and not any(other is each for each in full):
            _pass_over(other, chosen, draft)
    return chosen


def _pass_over(earlier: TimeColumns, chosen: TimeColumns, draft: Draft) -> None:
    """Say that an earlier date, such as that of onset, is not used. Where a delay leads up to it, ask."""
    first, second = (quoted(each.titles[0]) for each in (earlier, chosen))
    lacking, lag = np.isnan(earlier.days).mean(), np.nanmean(chosen.days - earlier.days)
    fact = f"{first} is on average {lag:.1f} days before {second}, but {lacking:.0%} of the rows lack it"
    if not draft.options.has_delay:
        draft.choices.append(f"{fact}, so it is not used.")
        return
    raise Question(
        f"{fact}.",
        [
            Answer(
                f"Count all cases by {second}. For a delay up to {first}, add {lag:.1f} days to its mean",
                setting(time=chosen.titles[0]),
            ),
            Answer(
                f"Count only the cases that have {first}. Rt is too low if newer ones lack it more often",
                setting(time=earlier.titles[0]),
            ),
        ],
    )


def _settle_weeks(chosen: TimeColumns, found: list[TimeColumns], draft: Draft) -> TimeColumns:
    """The times to use, once any others of the same rows have shown which days a bare date stands for."""
    if chosen.times.starts is not None or draft.given.dated_by:
        return chosen
    weekday = ANY_DATES.date_of(chosen.distinct[-1]).weekday()
    for other in found:
        lags = other.days - chosen.days
        lags = lags[~np.isnan(lags)]
        if other is chosen or not lags.size:
            continue
        beside = f"by {listing(map(quoted, other.titles))}"
        if other.times.starts is None:
            is_last_day = (
                np.ptp(lags) <= 3 and lags.min() > 0 and commonest(lags) + 1 in (7, 14, 31)
            )
            if is_last_day:
                draft.choose(f"Each period begins in {quoted(chosen.titles[0])}", dated_by="end")
                return other
        elif chosen.spacing == other.spacing == 7 and weekday in (_SUNDAY, _MONDAY):
            # A week's number is that of the ISO week that ends six or seven days after it begins.
            if np.mean(lags >= 6) > 0.2:
                draft.choose(f"Each date begins its week, {beside}", dated_by="start")
                return chosen
            return other
    is_weekly = chosen.spacing == 7 and chosen.times.dated_by is None
    if is_weekly and weekday == _MONDAY and unit_named_by(chosen.titles[0]) == "week":
        draft.choose("Each week is named by the Monday that begins it", dated_by="start")
    return chosen
