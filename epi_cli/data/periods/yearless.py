"""Dates, weeks and months that do not give their year, such as `03-Mar` and `Week 5`."""

import re
from datetime import date, datetime
from functools import lru_cache
from itertools import pairwise

from epi_cli.data.periods.labels import month_number, unit_named_by
from epi_cli.errors import InputError, quoted

_DAY_FORMS = (
    *(f"%d{mark}%{month}" for mark in "- /" for month in "bB"),
    *(f"%{month}{mark}%d" for mark in "- /" for month in "bB"),
    *(form.replace("/", mark) for form in ("%d/%m", "%m/%d") for mark in "/-"),
    "%d.%m.",
    "%m月%d日",
)
_NUMBERED = re.compile(r"([^\W\d]*)[-_. ]*([0-5]?\d)")


@lru_cache(maxsize=1024)  # Each stratum of a table tries its first date in every form.
def _day_in_leap_year(cell: str, form: str) -> date | None:
    try:
        return datetime.strptime(f"2000 {cell}", f"%Y {form}").date()
    except (ValueError, re.error):
        return None


def _days(cells: list[str], given_form: str | None) -> list[date] | None:
    """The cells as days of a leap year, in the form that keeps them closest together."""
    if given_form and re.search("%[YyGcx]", given_form):
        return None
    readings = []
    for form in [given_form] if given_form else _DAY_FORMS:
        if _day_in_leap_year(cells[0], form):
            days = [day for cell in cells if (day := _day_in_leap_year(cell, form))]
            readings += [days] if len(days) == len(cells) else []
    return min(readings, key=lambda days: len({day.month for day in days}), default=None)


def _numbered_periods(cells: list[str], title: str) -> tuple[str, list[int]] | None:
    """The unit and the numbers of cells such as `Week 5` or `May`, or of numbers under such a title."""
    if all(map(month_number, cells)):
        return "month", [month_number(cell) or 0 for cell in cells]
    matches = [match for cell in cells if (match := _NUMBERED.fullmatch(cell))]
    if len(matches) < len(cells) or len({match[1] for match in matches}) > 1:
        return None
    word = matches[0][1]
    unit = "week" if word.upper() in ("W", "S") else unit_named_by(word or title)
    return (unit, [int(match[2]) for match in matches]) if unit in ("week", "month") else None


def lack_a_year(cells: list[str], title: str = "", form: str | None = None) -> bool:
    """Whether some distinct cells, none of them empty, are times but for their year."""
    return bool(cells) and bool(_days(cells, form) or _numbered_periods(cells, title))


def _years(phases: list[float], first_year: int) -> list[int]:
    """For points of the year from 0 to 1, the year that puts each nearest to the one before it."""
    years = [first_year]
    for before, phase in pairwise(phases):
        years.append(years[-1] + round(before - phase))
    return years


def with_years(cells: list[str], title: str, form: str | None, first_year: int) -> list[str]:
    """The cells, in order of first mention, as `2025-03-03`, `week 5 2025` or `2025M5`."""
    filled = [cell for cell in cells if cell]
    if filled and (days := _days(filled, form)):
        years = _years([day.timetuple().tm_yday / 366 for day in days], first_year)
        whole = [f"{year}-{day:%m-%d}" for year, day in zip(years, days, strict=True)]
    elif filled and (periods := _numbered_periods(filled, title)):
        unit, numbers = periods
        years = _years([number / (53 if unit == "week" else 12) for number in numbers], first_year)
        pattern = "week {1} {0}" if unit == "week" else "{0}M{1}"
        whole = list(map(pattern.format, years, numbers))
    else:
        raise InputError(
            f"column {quoted(title)} holds no dates, weeks or months that lack their year.",
            "Remove this key.",
            key=("data", "year"),
        )
    by_cell = dict(zip(filled, whole, strict=True))
    return [by_cell.get(cell, "") for cell in cells]


def no_year(example: str, title: str) -> InputError:
    return InputError(
        f"{quoted(example)} in column {quoted(title)} does not say its year.",
        "Set `data.year` to the year of the first row.",
        key=("data", "year"),
    )
