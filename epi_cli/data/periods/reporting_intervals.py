"""Reporting intervals: how periods follow each other, so that they can be carried on beyond the data."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from datetime import date

import numpy as np

from epi_cli.arrays import Floats, Mask
from epi_cli.data.dataset import Observations
from epi_cli.spec.timeline import DAY_NAMES, UNITS, Timeline, snap

MAX_PERIODS = 10_000_000
DAYS_PER_MONTH = UNITS["month"]
RECENT_PERIODS = 8


def period_in_words(days: float) -> str:
    return {length: unit for unit, length in UNITS.items()}.get(days, f"{days:g} days")


class ReportingInterval(ABC):
    """An endless sequence of periods. Number 0 ends at `anchor`."""

    anchor: float

    @property
    @abstractmethod
    def spacing(self) -> float:
        """The mean number of days from one end to the next."""

    @property
    @abstractmethod
    def unit(self) -> str:
        """A period's length in words, such as `week` or `3 months`."""

    @abstractmethod
    def ends(self, numbers: Floats) -> Floats:
        """When the periods with these numbers end."""

    @abstractmethod
    def starts(self, ends: Floats) -> Floats:
        """When the periods with these ends begin."""

    def ends_between(self, after: float, until: float) -> Floats:
        """The ends that lie after one time and up to another."""
        first, last = ((day - self.anchor) / self.spacing for day in (after, until))
        ends = self.ends(np.arange(math.floor(first) - 1, math.ceil(last) + 2, dtype=np.float64))
        return ends[(ends > after) & (ends <= until)]

    def ends_covering(self, after: float, until: float) -> Floats:
        """The ends after one time, up to the first that reaches another. There is at least one."""
        ends = self.ends_between(after, max(after, until) + 2 * self.spacing)
        return ends[: np.searchsorted(ends, snap(until)) + 1]


@dataclass(frozen=True)
class Days(ReportingInterval):
    """Periods of `length` days that end `every` so many days. Rolling totals overlap."""

    anchor: float
    every: float
    length: float

    @property
    def spacing(self) -> float:
        return self.every

    @property
    def unit(self) -> str:
        return period_in_words(self.length)

    def ends(self, numbers: Floats) -> Floats:
        return snap(self.anchor + self.every * numbers)

    def starts(self, ends: Floats) -> Floats:
        return snap(ends - self.length)


@dataclass(frozen=True)
class Months(ReportingInterval):
    """Periods of `count` calendar months, each of its true length."""

    anchor: float
    count: int
    timeline: Timeline

    @property
    def spacing(self) -> float:
        return self.count * DAYS_PER_MONTH

    @property
    def unit(self) -> str:
        return {1: "month", 3: "quarter", 12: "year"}.get(self.count, f"{self.count} months")

    def ends(self, numbers: Floats) -> Floats:
        return np.array(
            [self.timeline.add_months(self.anchor, self.count * int(k)) for k in numbers]
        )

    def starts(self, ends: Floats) -> Floats:
        return np.array([self.timeline.add_months(end, -self.count) for end in ends])


def calendar_months(count: int, timeline: Timeline) -> Months:
    """Months, quarters or years as the calendar has them."""
    new_year = date(timeline.date_of(0).year, 1, 1)
    return Months(timeline.day(new_year) - 1, count, timeline)


def calendar_weeks(system: str, timeline: Timeline) -> Days:
    """ISO weeks, which end on Sundays, or MMWR weeks, which end on Saturdays."""
    last_day = DAY_NAMES.index("Sunday" if system == "iso" else "Saturday")
    return Days(float(last_day - timeline.date_of(0).weekday()), 7.0, 7.0)


def regular_spacing(times: Floats) -> float | None:
    """The commonest gap between times, if every gap is a whole number of it."""
    gaps = snap(np.diff(times))
    if not gaps.size:
        return None
    spacing = commonest(gaps)
    return (
        spacing
        if are_multiples(gaps, spacing).all() and gaps.sum() / spacing < MAX_PERIODS
        else None
    )


def commonest(numbers: Floats) -> float:
    """The number that occurs most often; of several, the least."""
    distinct, counts = np.unique(numbers, return_counts=True)
    return float(distinct[np.argmax(counts)])


def are_multiples(gaps: Floats, unit: float) -> Mask:
    nearest = np.rint(gaps / unit)
    return np.asarray(np.abs(gaps / unit - nearest) <= 1e-6 * np.abs(nearest))


def whole_months(start: float, end: float, timeline: Timeline) -> int:
    """How many calendar months a period spans exactly, or 0 if it does not."""
    if not isinstance(timeline.start, date) or not 28 <= end - start < 1e4:
        return 0
    count = round((end - start) / DAYS_PER_MONTH)
    return count if timeline.add_months(start, count) == end else 0


def reporting_interval_of(observations: Observations, timeline: Timeline) -> ReportingInterval:
    """The reporting interval of a series' latest periods. A short last one does not change it.

    Periods of no steady length are carried on in steps of `time.step`.
    """
    present = observations.take(observations.is_present)
    if not len(present.ends):
        present = observations
    last = float(present.ends[-1]) if len(present.ends) else 0.0
    known = present.take(np.isfinite(present.starts))
    starts, ends = known.starts[-RECENT_PERIODS:], known.ends[-RECENT_PERIODS:]
    if not len(ends):
        return Days(last, timeline.step, timeline.step)

    months = [whole_months(start, end, timeline) for start, end in zip(starts, ends, strict=True)]
    full = months if months[-1] else months[:-1]
    if full and full[-1] and len(set(full[-3:])) == 1:
        return Months(float(ends[len(full) - 1]), full[-1], timeline)

    lengths = snap(ends - starts)
    is_steady = len(lengths) == 1 or lengths[-1] == lengths[-2]
    length = float(lengths[-1]) if is_steady else commonest(lengths)
    if not is_steady and len(lengths) > 2 and lengths[-1] < lengths[-2] == lengths[-3]:
        length = float(lengths[-2])
    elif not is_steady and np.mean(lengths == length) < 0.5:
        return Days(last, timeline.step, timeline.step)
    anchor = float(ends[lengths == length][-1]) if lengths[-1] < length else last
    gaps = snap(np.diff(ends[lengths == length]))
    is_rolling = gaps.size > 0 and commonest(gaps) < length
    is_sampled = gaps.size > 1 and np.all(snap(np.diff(known.ends)) == gaps[0])
    return Days(anchor, commonest(gaps) if is_rolling or is_sampled else length, length)
