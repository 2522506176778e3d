"""The clock of a config: days since the start inside, dates or numbers in `time.unit` outside.

A date stands for the end of that day, so the day after `time.start` runs from day 0 to day 1.
"""

import calendar
import math
from dataclasses import dataclass, replace
from datetime import date, datetime, timedelta
from typing import Any, TypeVar, cast

import numpy as np
from dateutil.relativedelta import relativedelta
from numpy.typing import ArrayLike

from epi_cli.arrays import Floats
from epi_cli.errors import InputError, NoRowsError
from epi_cli.spec.schema.model import TimeSpec

MAX_OUTPUT_TIMES = 1_000_000
UNITS = {"day": 1.0, "week": 7.0, "month": 365.25 / 12, "year": 365.25}
TICKS = {"day": 1, "week": 7, "month": 4, "year": 12}
"""The number of ticks in each unit."""
CALENDAR_YEARS = (1000, 10_000)
"""Under `time.unit: year`, the numbers that are read as years of the calendar."""
DAY_NAMES = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")

Times = TypeVar("Times", float, Floats)


def snap(times: ArrayLike) -> Floats:
    """Times rounded to a billionth of a day, so that 3 * 0.1 and 0.3 are the same time."""
    return np.asarray(np.asarray(times, dtype=np.float64).round(9))


def with_multiples(times: Floats, spacing: float) -> Floats:
    """These times, and among them every multiple of the spacing."""
    regular = snap(spacing * np.arange(math.ceil(times[0] / spacing), times[-1] / spacing))
    return np.union1d(times, regular[(regular > times[0]) & (regular < times[-1])])


def start_of(spec: TimeSpec) -> date | float:
    """`time.start`, with a calendar year as the date at whose end that begins."""
    if isinstance(spec.start, date) or spec.unit != "year":
        return spec.start
    is_year = CALENDAR_YEARS[0] <= spec.start < CALENDAR_YEARS[1]
    return (
        date.fromordinal(round(float(ordinals_of(np.array(spec.start))))) if is_year else spec.start
    )


def has_dates(spec: TimeSpec) -> bool:
    return isinstance(start_of(spec), date)


def _new_years(years: Floats) -> Floats:
    """The ordinal of the last day before each whole year."""
    before = years - 1
    return np.asarray(365 * before + before // 4 - before // 100 + before // 400)


def ordinals_of(years: Floats) -> Floats:
    """From decimal years to days of the calendar, whose 1 January of the year 1 ends at 1."""
    whole = np.floor(years)
    first = _new_years(whole)
    return np.asarray(first + (years - whole) * (_new_years(whole + 1) - first))


def _decimal_years(ordinals: Floats) -> Floats:
    whole = np.floor(ordinals / 365.2425) + 2
    for _ in range(2):
        whole = whole - (_new_years(whole) > ordinals)
    first = _new_years(whole)
    return np.asarray(whole + (ordinals - first) / (_new_years(whole + 1) - first))


@dataclass(frozen=True)
class Timeline:
    start: date | float
    duration: float
    step: float
    """In days, as `duration` is."""
    unit: str = "day"
    is_in_calendar_years: bool = False
    """Whether the `time` column has years such as 2021.5. Each is then one unit, leap year or not."""

    @classmethod
    def of(cls, spec: TimeSpec) -> "Timeline":
        start, step = start_of(spec), round(spec.step * UNITS[spec.unit], 9)
        is_in_years = start != spec.start
        if isinstance(spec.end, date) and not isinstance(start, date):
            raise InputError(
                "`end` is a date but `start` is not.", "Give `start` as a date too.", key=("time",)
            )
        timeline = cls(start, 0.0, step, spec.unit, is_in_years)
        duration = timeline.day(spec.end)
        if duration <= 0:
            raise NoRowsError("the end is not after the start.", "Move it.", key=("time", "end"))
        if duration > 1e9 or (isinstance(start, date) and duration >= (date.max - start).days):
            raise InputError("the end is too far off.", "Bring it closer.", key=("time", "end"))
        if duration > MAX_OUTPUT_TIMES * step:
            raise InputError(
                f"that makes more than {MAX_OUTPUT_TIMES:,} output times.",
                "Lengthen `time.step`.",
                key=("time", "step"),
            )
        return replace(timeline, duration=duration)

    @property
    def unit_days(self) -> float:
        """The mean number of days in the unit."""
        return UNITS[self.unit]

    @property
    def tick(self) -> float:
        """The days in the span that delays are resolved against: a day, about a week, or a month."""
        return self.unit_days / TICKS[self.unit]

    def days_in_unit(self, day: float) -> float:
        """The same at one time, which in calendar years depends on the year."""
        if not self.is_in_calendar_years:
            return self.unit_days
        return 365.0 + calendar.isleap(self.date_of(day + 1).year)

    @property
    def origin(self) -> float:
        """What the `time` column of the results reads at the start."""
        if not isinstance(self.start, date):
            return self.start
        ordinal = np.array(self.start.toordinal())
        return float(_decimal_years(ordinal)) if self.is_in_calendar_years else 0.0

    def in_units(self, days: Times) -> Times:
        """What `t` is so many days after the start."""
        if not (isinstance(self.start, date) and self.is_in_calendar_years):
            return days / self.unit_days
        with np.errstate(invalid="ignore"):
            years = _decimal_years(np.asarray(self.start.toordinal() + days)) - self.origin
        return cast(Times, np.where(np.isfinite(days), years, days)[()])

    def clock(self, days: Times) -> Times:
        """What the `time` column reads so many days after the start."""
        found = self.in_units(days) + self.origin
        return found if self.unit == "day" else cast(Times, np.round(found, 9))

    def days_at(self, clock: Times) -> Times:
        """The inverse of `clock`. With years and dates, a number under 1000 counts from the start."""
        if self.unit == "day":
            return clock - self.origin
        found: Any = (clock - self.origin) * self.unit_days
        if isinstance(self.start, date) and self.unit == "year":
            is_year = clock >= CALENDAR_YEARS[0]
            with np.errstate(invalid="ignore"):
                days = (
                    ordinals_of(np.where(is_year, clock, clock + self.origin))
                    - self.start.toordinal()
                )
            found = np.where(
                (is_year | self.is_in_calendar_years) & np.isfinite(clock), days, found
            )[()]
        return cast(Times, np.round(found, 6))

    def day(self, moment: date | float) -> float:
        """Days since the start."""
        if not isinstance(moment, date):
            return float(snap(self.days_at(moment)))
        if not isinstance(self.start, date):
            raise InputError(
                "this is a date, but `time.start` is not.",
                f"Give `time.start` and `time.end` as dates, or use a {self.unit} number here.",
            )
        return float((moment - self.start).days)

    def as_written(self, day: float) -> date | float:
        """The inverse of `day`. A date means the same on any other clock of dates."""
        return self.date_of(day) if isinstance(self.start, date) else float(self.clock(day))

    def as_number(self, day: float) -> date | float:
        """The same as a number, unless that would be a calendar year, which stands for all its days."""
        return self.date_of(day) if self.is_in_calendar_years else float(self.clock(day))

    def date_of(self, day: float) -> date:
        """The date that ends at or just before this time, on a clock of dates."""
        assert isinstance(self.start, date)
        ordinal = self.start.toordinal() + math.floor(day)
        return date.fromordinal(min(max(ordinal, 1), date.max.toordinal()))

    def add_months(self, day: float, months: int) -> float:
        """The same point of a later or earlier month. The end of a month goes to the end of a month."""
        try:
            return self.day(self.date_of(day + 1) + relativedelta(months=months)) - 1
        except ValueError:  # The calendar has only the years 1 to 9999.
            return day + months * UNITS["month"]

    def months_in(self, days: float) -> int:
        """How many of the calendar's months a duration of the config stands for, or 0 if none."""
        months = days / UNITS["month"]
        is_whole = self.unit in ("month", "year") and abs(months - round(months)) < 1e-6
        return round(months) if is_whole and isinstance(self.start, date) else 0

    def after(self, day: float, days: float) -> float:
        """A duration of the config later. With dates, whole months and years are the calendar's."""
        months = self.months_in(days)
        return self.add_months(day, months) if months else day + days

    def on_calendar(self, days: Floats) -> Floats:
        """Times that count 365.25 days to a year, moved to their places in calendar years if need be."""
        if not self.is_in_calendar_years:
            return snap(days)
        return self.days_at(self.origin + days / self.unit_days)

    def multiples(self, days: float, end: float) -> Floats:
        """The start, and the times that repeat a duration of the config from it until `end` is passed."""
        counts = np.arange(math.ceil(end / days) + 2, dtype=np.float64)
        if (months := self.months_in(days)) and not self.is_in_calendar_years:
            return np.array([self.add_months(0.0, int(count) * months) for count in counts])
        return self.on_calendar(days * counts)

    def output_times(self) -> Floats:
        """Every `step` from the start, and the end."""
        regular = self.multiples(self.step, self.duration)
        return np.append(regular[regular < self.duration], self.duration)

    def dates(self, days: Floats) -> list[str]:
        """ISO dates, with the time of day if any needs it. Empty on a clock of numbers."""
        if not isinstance(self.start, date):
            return [""] * len(days)
        if self.unit != "day" and np.all(np.abs(np.diff(np.unique(days))) >= 1):
            days = np.round(days)
        midnight = datetime.combine(self.start, datetime.min.time())
        moments = [midnight + timedelta(seconds=round(day * 86400)) for day in days]
        is_whole = bool(np.all(days == np.round(days)))
        return [(moment.date() if is_whole else moment).isoformat() for moment in moments]

    def moment(self, day: float) -> str:
        """A time as a config would give it."""
        if math.isnan(day):
            return ""
        if isinstance(self.start, date):
            return str(self.date_of(day))
        return f"{self.clock(day):.6g}"

    def span(self, start: float, end: float) -> str:
        """A period, from the end of day `start` to the end of day `end`, by its first and last day."""
        first = start + (1 if isinstance(self.start, date) else self.unit_days)
        if not end > first or start == -math.inf:
            return self.moment(end) if isinstance(self.start, date) else self.label(end)
        units = "" if isinstance(self.start, date) else f"{self.unit}s "
        return f"{units}{self.moment(first)} to {self.moment(end)}"

    def label(self, day: float) -> str:
        """A time as a message should name it."""
        if self.is_in_calendar_years:
            return self.moment(day)
        if isinstance(self.start, date):
            return f"{self.moment(day)} ({self.unit} {self.clock(day):.6g})"
        return f"{self.unit} {self.moment(day)}"

    def length(self, days: float, form: str = "g") -> str:
        """A duration as a message should give it, such as `2.5 years`."""
        number = f"{days / self.unit_days:{form}}"
        return f"{number} {self.unit}{'s' * (number != '1')}"
