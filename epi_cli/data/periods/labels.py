"""Labels of calendar periods, such as `2020-W45`, `KW 45/2020`, `2023-01` and `2023Q1`."""

import calendar
import re
from datetime import date, datetime, timedelta
from functools import lru_cache
from typing import NamedTuple

from epiweeks import Week

from epi_cli.data.request import Request
from epi_cli.data.tables.table import loosely
from epi_cli.errors import InputError, quoted

MONTHS_IN = {"month": 1, "quarter": 3, "year": 12}

_MONTH_NUMBERS = {
    name.casefold(): number
    for names in (calendar.month_name, calendar.month_abbr)
    for number, name in enumerate(names)
    if name
} | {"sept": 9}
_YEAR = r"(?P<year>1[5-9]\d\d|2[01]\d\d)"
_NUMBER = r"(?P<number>\d\d?)"
_MARKERS = {
    "week": r"(?P<marker>[WSUV]|KW|CW|EW|SE|wk|week|epiweek|woche|sem|semaine|semana|settimana)",
    "month": r"(?P<marker>M)",
    "quarter": r"(?P<marker>Q)",
}
_NAMED_MONTH = rf"(?P<number>{'|'.join(_MONTH_NUMBERS)})\.?"
_FORMS = [
    (unit, re.compile(pattern, re.IGNORECASE))
    for unit, pattern in [
        *((u, rf"{_YEAR}[-_/., ]*{marker}[-_. ]*{_NUMBER}") for u, marker in _MARKERS.items()),
        *((u, rf"{marker}[-_. ]*{_NUMBER}[-_/., ]+{_YEAR}") for u, marker in _MARKERS.items()),
        ("week", rf"{_YEAR}[年년] ?第?{_NUMBER}[周週주]"),
        ("month", rf"{_YEAR}[年년] ?{_NUMBER}[月월]"),
        ("month", rf"{_NAMED_MONTH}[-_/, ]*{_YEAR}"),
        ("month", rf"{_YEAR}[-_/, ]*{_NAMED_MONTH}"),
        ("", rf"{_YEAR}[-_/ ]{_NUMBER}"),
        ("", rf"{_NUMBER}[-_/ ]{_YEAR}"),
        ("", rf"{_YEAR}(?P<number>[0-5]\d)"),
    ]
]
_HEADER_WORDS = {
    "week": r"week|wk\b|woche|\bkw\b|^(se|ew|cw)$|semaine|semana|settimana|[週周주]$",
    "month": r"month|monat|\bmois\b|\bmes\b|\bmese\b|^[月월]$",
    "quarter": r"quarter|quartal|trimestre",
    "year": r"year|\byr\b|jahr|année|\bannee\b|año|\bann?o\b",
}


class Label(NamedTuple):
    year: int
    number: int
    """The number of the week, month or quarter, from 1. A year has 1."""
    unit: str = ""
    """`week`, `month`, `quarter` or `year`; or empty if the text does not say."""
    is_iso: bool = False
    """Whether it is written in a way that only ISO weeks are."""


@lru_cache(maxsize=1024)
def unit_named_by(header: str) -> str:
    """The shortest calendar unit that a column's title mentions, or nothing."""
    words = loosely(header).replace("_", " ")
    return next((unit for unit, pattern in _HEADER_WORDS.items() if re.search(pattern, words)), "")


def month_number(text: str) -> int | None:
    return _MONTH_NUMBERS.get(text.casefold().rstrip("."))


def as_label(cell: str) -> Label | None:
    for unit, pattern in _FORMS:
        if match := pattern.fullmatch(cell):
            number = month_number(match["number"]) or int(match["number"])
            marker = match.groupdict().get("marker", "").upper()
            is_iso = marker == "KW" or (marker == "W" and cell[0].isdigit())
            return Label(year=int(match["year"]), number=number, unit=unit, is_iso=is_iso)
    return None


def names_no_day(form: str) -> bool:
    """Whether a `date_format` gives a week, a month or a year, and no day in it."""
    return not re.search("%[dejuwaAcxFD]", form) and not re.search("%[UW]", form)


def label_in_form(cell: str, form: str) -> Label | None:
    """A label in a `date_format` that names no day."""
    try:
        if "%V" in form:
            monday = datetime.strptime(f"{cell} 1", f"{form.replace('%Y', '%G')} %u")
            year, week, _ = monday.isocalendar()
            return Label(year, week, "week", is_iso=True)
        first = datetime.strptime(cell, form)
    except (ValueError, re.error):
        return None
    return Label(first.year, first.month, "month" if re.search("%[mbB]", form) else "year")


def unit_of(labels: list[Label], header: str, example: str, request: Request) -> str:
    """Whether labels such as `202011` are weeks or months: by their text, numbers, key or title."""
    if units := {label.unit for label in labels} - {""}:
        if len(units) > 1:
            raise InputError(
                f"column {quoted(header)} mixes {' and '.join(f'{unit}s' for unit in sorted(units))}.",
                "List a table for each under `data`, and choose its rows with `where`.",
                key=("data", "time"),
            )
        return units.pop()
    interval, named = request.spec.interval, unit_named_by(header)
    if interval in ("week", 7, "month"):
        return "month" if interval == "month" else "week"
    if named in ("week", "month", "quarter"):
        return named
    if named == "year" and all(label.number == (label.year + 1) % 100 for label in labels):
        raise InputError(
            f"{quoted(example)} in column {quoted(header)} is a season or a fiscal year.",
            "Give each row's last day as a date.",
            key=("data", "time"),
        )
    numbers = {label.number for label in labels}
    if len([number for number in numbers if number > 12]) > (len(numbers) > 2):
        return "week"
    runs_over_new_year = {1, 12} <= numbers and len({label.year for label in labels}) > 1
    if runs_over_new_year or re.fullmatch(r"\d{4}-\d\d|\d\d?/\d{4}", example):
        return "month"
    raise InputError(
        f"{quoted(example)} in column {quoted(header)} could name a week or a month.",
        "Say which with `data.interval: week` or `data.interval: month`.",
        key=("data", "time"),
    )


def week_system(labels: list[Label], header: str, request: Request) -> str:
    """`iso` or `mmwr`: as the config, the column's title, the years with 53 weeks or the labels say."""
    if request.spec.weeks:
        return request.spec.weeks
    if "mmwr" in loosely(header):
        return "mmwr"
    if len(possible := _systems_with(labels)) == 1:
        return possible[0]
    is_named_epi = "epi" in loosely(header)
    if "iso" not in loosely(header) and (is_named_epi or not labels[0].is_iso):
        _check_unsettled_weeks(labels, header, request)
    return "iso"


def _systems_with(labels: list[Label]) -> list[str]:
    """The systems of weeks that have each week 53 among the labels."""
    long_years = {label for label in labels if label.number == 53}
    return [
        system
        for system in ("iso", "mmwr")
        if all(first_day(label, "week", system) for label in long_years)
    ]


def _check_unsettled_weeks(labels: list[Label], header: str, request: Request) -> None:
    """An MMWR week begins a day before the ISO week of its number, but in some years six days after."""
    for label in dict.fromkeys(labels):
        iso, mmwr = (first_day(label, "week", system) for system in ("iso", "mmwr"))
        if iso and mmwr and mmwr > iso:
            raise InputError(
                f"week {label.number} of {label.year} in {quoted(header)} begins on {iso} if it is "
                f"an ISO week, and on {mmwr} if it is an MMWR week.",
                "Set `data.weeks: iso` or `data.weeks: mmwr`.",
                key=("data",),
            )
    request.progress.note(
        "iso-weeks",
        f"The weeks in {quoted(header)} are read as ISO weeks, Monday to Sunday. Under `data.weeks: "
        "mmwr`, each begins a day earlier.",
    )


def weeks_early(labels: list[Label], system: str, request: Request) -> dict[int, int]:
    """For each year up to one with a week 53 that the calendar lacks, by how many weeks it begins early.

    Some agencies begin their count with the week that holds 1 January. If their weeks follow one
    another, the latest year is taken as the calendar has it, and the others are counted back from it.
    """
    if _systems_with(labels):
        return {}
    weeks, early, shift = {label[:2] for label in labels}, {}, 0
    for year in sorted({label.year for label in labels}, reverse=True):
        if {(year, 52), (year + 1, 1)} <= weeks:
            is_long = first_day(Label(year, 53), "week", system) is not None
            shift = max(shift + ((year, 53) in weeks) - is_long, 0)
        if shift:
            early[year] = shift
    if early:
        request.progress.note(
            "extra-week",
            f"{max(early)} has a week 53 in the file, but not in the calendar. Its weeks are counted "
            f"back from week 1 of {max(early) + 1}.",
        )
    return early


def first_day(
    label: Label, unit: str, system: str, early: dict[int, int] | None = None
) -> date | None:
    """The day on which a label's period begins, or None if its year has no such period."""
    try:
        if early and label.year in early and 1 <= label.number <= 53:
            first = first_day(label._replace(number=1), unit, system)
            return first and first + timedelta(weeks=label.number - 1 - early[label.year])
        if unit == "week":
            return Week(label.year, label.number, "iso" if system == "iso" else "cdc").startdate()
        return date(label.year, 1 + MONTHS_IN[unit] * (label.number - 1), 1)
    except (ValueError, OverflowError):
        return None
