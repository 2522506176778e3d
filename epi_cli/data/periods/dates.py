"""Cells as dates, in the form that the whole column shows."""

import re
from datetime import UTC, date, datetime, timedelta, timezone
from functools import lru_cache
from zoneinfo import ZoneInfo

import numpy as np

from epi_cli.data.request import Request
from epi_cli.errors import InputError, quoted

Dates = list[date | None]
"""For each of some cells its date, or None if it has none."""

_NUMERIC_ORDERS = ("%Y-%m-%d", "%d-%m-%Y", "%m-%d-%Y", "%d-%m-%y", "%m-%d-%y")
_FORMATS = (
    *(order.replace("-", mark) for order in _NUMERIC_ORDERS for mark in "-/."),
    "%Y%m%d",
    *("%Y.%m.%d.", "%Y. %m. %d.", "%d.%m.%Y.", "%d. %m. %Y"),
    "%Y年%m月%d日",
    "%Y년 %m월 %d일",
    *(
        order.replace("%b", month)
        for order in ("%d %b %Y", "%d-%b-%Y", "%d-%b-%y", "%d%b%Y", "%b %d, %Y", "%b %d %Y")
        for month in ("%b", "%B")
    ),
)
_SHORT_YEAR_FIRST = ("%y-%m-%d", "%y/%m/%d", "%y.%m.%d")
_TIME_OF_DAY = re.compile(
    r"[T ](?P<hour>\d\d?):(?P<minute>\d\d)(:\d\d(\.\d+)?)?( ?(?P<half>[AP])M)?"
    r"( ?(?P<zone>Z|UTC|GMT|(?P<sign>[-+])(?P<hours>\d\d)(:?(?P<minutes>\d\d))?))?$"
)
MAX_BAD_CELLS = 20
"""A form that fails on more cells than this is not tried further."""


class AmbiguousDates(InputError):
    """Cells that two forms read differently."""

    def __init__(self, problem: str, readings: dict[str, Dates]) -> None:
        forms = " or ".join(f"`data.date_format: '{form}'`" for form in readings)
        super().__init__(problem, f"Say which with {forms}.", key=("data", "time"))
        self.readings = readings


def read_dates(cells: list[str], request: Request) -> tuple[Dates, str]:
    """The cells' dates, and the form that fits most of them.

    A time of day matters only if the stamp gives its offset from UTC and `data.timezone` is set.
    """
    given = request.spec.date_format
    if given and re.search("%[HIcX]", given):
        moments = [_parsed(cell, given) for cell in cells]
        return _days_of(moments, request), given
    stamps = [_TIME_OF_DAY.search(cell) if ":" in cell else None for cell in cells]
    texts = [
        cell[: stamp.start()] if stamp else cell for cell, stamp in zip(cells, stamps, strict=True)
    ]
    distinct = tuple(dict.fromkeys(texts))
    form, dates = _best_reading(
        distinct, [given] if given else _FORMATS + _SHORT_YEAR_FIRST, request
    )
    by_text = dict(zip(distinct, dates, strict=True))
    moments = [_moment(by_text[text], stamp) for text, stamp in zip(texts, stamps, strict=True)]
    return _days_of(moments, request), form


def dates_of_unix_times(seconds: list[float], request: Request) -> Dates:
    """The dates of times given as seconds since 1970, with NaN for none."""
    epoch = datetime(1970, 1, 1, tzinfo=UTC)
    moments = [None if np.isnan(each) else epoch + timedelta(seconds=each) for each in seconds]
    return _days_of(moments, request)


def _parsed(text: str, form: str) -> datetime | None:
    try:
        moment = datetime.strptime(text, form)
    except (ValueError, re.error):
        return None
    return (
        moment.replace(tzinfo=UTC) if form.endswith(("Z", "UTC")) and "%Z" not in form else moment
    )


@lru_cache(maxsize=2 * len(_FORMATS))  # Each stratum of a table has much the same dates.
def _reading(cells: tuple[str, ...], form: str) -> Dates:
    dates: Dates = []
    failures = 0
    for cell in cells:
        moment = _parsed(cell, form) if failures <= MAX_BAD_CELLS else None
        failures += moment is None
        dates.append(moment and moment.date())
    return dates


def _best_reading(
    cells: tuple[str, ...], forms: tuple[str, ...] | list[str], request: Request
) -> tuple[str, Dates]:
    readings = {form: _reading(cells, form) for form in forms}
    if len(readings) > 1:
        readings = _plausible(readings, request)
    fewest = min(dates.count(None) for dates in readings.values())
    best = {form: dates for form, dates in readings.items() if dates.count(None) == fewest}
    # The first days of over a year of months are not the first twelve days of each January.
    monthly = {
        form: dates for form, dates in best.items() if all(not d or d.day == 1 for d in dates)
    }
    if monthly and len(cells) - fewest > 12:
        best = monthly
    form, dates = next(iter(best.items()))
    for other_form, others in best.items():
        for cell, one, other in zip(cells, dates, others, strict=True):
            if one and other and one != other:
                raise AmbiguousDates(
                    f"{quoted(cell)} could be {one} or {other}, and no row settles it.",
                    {form: dates, other_form: others},
                )
    return form, dates


def _plausible(readings: dict[str, Dates], request: Request) -> dict[str, Dates]:
    """The readings that compete. `24-01-13` may begin with its year, but `13/03/20` rarely does.

    So a form with a short year first competes only if it puts rows in the span, and packs the dates
    closer together than any other form that does.
    """
    start = request.timeline.start

    def extent(dates: Dates) -> float:
        days = [request.timeline.day(day) for day in dates if day and isinstance(start, date)]
        is_in_span = any(0 <= day <= request.timeline.duration for day in days)
        return max(days) - min(days) if is_in_span and None not in dates else np.inf

    usual = {form: dates for form, dates in readings.items() if form not in _SHORT_YEAR_FIRST}
    closest = min(map(extent, usual.values()))
    rivals = {
        form: readings[form] for form in _SHORT_YEAR_FIRST if extent(readings[form]) < closest
    }
    return rivals if rivals and closest == np.inf else usual | rivals


def _moment(day: date | None, stamp: re.Match[str] | None) -> datetime | None:
    """Midnight of the day; or, for a stamp with an offset, its moment in that offset's zone."""
    if day is None:
        return None
    if stamp is None or not stamp["zone"]:
        return datetime(day.year, day.month, day.day)
    hour = int(stamp["hour"])
    if stamp["half"]:
        hour = hour % 12 + (12 if stamp["half"] == "P" else 0)
    offset = timedelta(hours=int(stamp["hours"] or 0), minutes=int(stamp["minutes"] or 0))
    try:
        zone = timezone(-offset if stamp["sign"] == "-" else offset)
        midnight = datetime(day.year, day.month, day.day, tzinfo=zone)
        return midnight + timedelta(hours=hour, minutes=int(stamp["minute"]))
    except (ValueError, OverflowError):
        return None


def _days_of(moments: list[datetime | None], request: Request) -> Dates:
    """The day of each moment: in `data.timezone` if it has an offset, and otherwise as written."""
    stamped = [moment for moment in moments if moment and moment.tzinfo]
    if request.spec.timezone is None:
        _check_utc([moment for moment in stamped if not moment.utcoffset()], request)
        return [moment and moment.date() for moment in moments]
    if not stamped and not request.spec.published:  # The other column of dates may have them.
        request.progress.warn(
            "no-effect",
            "data.timezone has no effect: no time in the file gives its offset from UTC, so the "
            "dates are taken as written.",
        )
    zone = ZoneInfo(request.spec.timezone)
    return [moment and _day_in(zone, moment) for moment in moments]


def _check_utc(stamps: list[datetime], request: Request) -> None:
    """Stamps that are all at one or two hours late in the day are midnights further east."""
    late = [stamp for stamp in stamps if stamp.hour or stamp.minute]
    if not late:
        return
    example, day = f"{late[0]:%Y-%m-%d %H:%M}", late[0].date()
    remedy = "Set `data.timezone` to where the days are counted, such as Europe/Berlin, or to UTC."
    if len({stamp.time() for stamp in late}) <= 2 and all(stamp.hour > 12 for stamp in late):
        raise InputError(
            f"the time stamps are in UTC, and {example} may be {day}, or the start of the next day in "
            "a place further east.",
            remedy,
            key=("data",),
        )
    request.progress.note(
        "utc-days", f"The time stamps are in UTC, and {example} counts as {day}. {remedy}"
    )


def _day_in(zone: ZoneInfo, moment: datetime) -> date | None:
    try:
        return (moment.astimezone(zone) if moment.tzinfo else moment).date()
    except OverflowError:
        return None
