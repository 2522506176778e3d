"""The clock of a config: days since the start inside, dates or the user's numbers outside.

A date stands for the end of that day, so the day after `time.start` runs from t = 0 to t = 1.
"""

import math
from dataclasses import dataclass
from datetime import date, datetime, timedelta

import numpy as np
from numpy.typing import ArrayLike

from epi_cli.arrays import Floats
from epi_cli.errors import InputError, NoRowsError
from epi_cli.spec.schema.model import TimeSpec

MAX_OUTPUT_TIMES = 1_000_000
DAY_NAMES = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")


def snap(times: ArrayLike) -> Floats:
    """Times rounded to a billionth of a day, so that 3 * 0.1 and 0.3 are the same time."""
    return np.asarray(np.asarray(times, dtype=np.float64).round(9))


def with_multiples(times: Floats, spacing: float) -> Floats:
    """These times, and among them every multiple of the spacing."""
    regular = snap(spacing * np.arange(math.ceil(times[0] / spacing), times[-1] / spacing))
    return np.union1d(times, regular[(regular > times[0]) & (regular < times[-1])])


@dataclass(frozen=True)
class Timeline:
    start: date | float
    duration: float
    step: float

    @classmethod
    def of(cls, spec: TimeSpec) -> "Timeline":
        if isinstance(spec.end, date) and not isinstance(spec.start, date):
            raise InputError(
                "`end` is a date but `start` is not.", "Give `start` as a date too.", key=("time",)
            )
        duration = cls(spec.start, 0.0, spec.step).day(spec.end)
        if duration <= 0:
            raise NoRowsError("the end is not after the start.", "Move it.", key=("time", "end"))
        if duration > 1e9 or (
            isinstance(spec.start, date) and duration >= (date.max - spec.start).days
        ):
            raise InputError("the end is too far off.", "Bring it closer.", key=("time", "end"))
        if duration / spec.step > MAX_OUTPUT_TIMES:
            raise InputError(
                f"that makes more than {MAX_OUTPUT_TIMES:,} output times.",
                "Lengthen `time.step`.",
                key=("time", "step"),
            )
        return cls(spec.start, duration, spec.step)

    @property
    def origin(self) -> float:
        """What the `time` column of the results reads at the start."""
        return 0.0 if isinstance(self.start, date) else self.start

    def day(self, moment: date | float) -> float:
        """Days since the start."""
        if not isinstance(moment, date):
            return float(snap(moment - self.origin))
        if not isinstance(self.start, date):
            raise InputError(
                "this is a date, but `time.start` is not.",
                "Give `time.start` and `time.end` as dates, or use a day number here.",
            )
        return float((moment - self.start).days)

    def as_written(self, day: float) -> date | float:
        """The inverse of `day`. A date means the same on any other clock of dates."""
        return self.date_of(day) if isinstance(self.start, date) else float(day + self.origin)

    def date_of(self, day: float) -> date:
        """The date that ends at or just before this time, on a clock of dates."""
        assert isinstance(self.start, date)
        ordinal = self.start.toordinal() + math.floor(day)
        return date.fromordinal(min(max(ordinal, 1), date.max.toordinal()))

    def output_times(self) -> Floats:
        """Every `step` days from the start, and the end."""
        regular = self.step * np.arange(math.ceil(self.duration / self.step))
        return np.union1d(snap(regular), [self.duration])

    def dates(self, days: Floats) -> list[str]:
        """ISO dates, with the time of day if any needs it. Empty on a clock of numbers."""
        if not isinstance(self.start, date):
            return [""] * len(days)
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
        return f"{day + self.origin:.6g}"

    def span(self, start: float, end: float) -> str:
        """A period, from the end of day `start` to the end of day `end`, by its first and last day."""
        if not end - start > 1 or start == -math.inf:
            return self.moment(end) if isinstance(self.start, date) else self.label(end)
        days = "" if isinstance(self.start, date) else "days "
        return f"{days}{self.moment(start + 1)} to {self.moment(end)}"

    def label(self, day: float) -> str:
        """A time as a message should name it."""
        if isinstance(self.start, date):
            return f"{self.moment(day)} (day {day:.6g})"
        return f"day {self.moment(day)}"
