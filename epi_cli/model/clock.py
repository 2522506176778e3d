"""Trees that go between the days in which solvers count, and the `time.unit` in which a config does."""

import math
from datetime import date

import numpy as np

from epi_cli.spec.evaluate import evaluate
from epi_cli.spec.timeline import CALENDAR_YEARS, Timeline
from epi_cli.spec.tree import Name, Node, Number, Piecewise, apply, is_number


class YearLength(Piecewise):
    """The days in each calendar year. A rate per year that is divided by it still counts as constant."""


class Clock:
    def __init__(self, timeline: Timeline, end: float) -> None:
        """The trees hold up to day `end`."""
        self.timeline = timeline
        self.is_in_days = timeline.unit == "day"
        self.unit: Node = Number(timeline.unit_days)
        """The days in the unit."""
        self.t: Node = Name("t") if self.is_in_days else apply("/", Name("t"), self.unit)
        """What a config means by `t`. In resolved trees, that name counts days."""
        if timeline.is_in_calendar_years:
            self.unit, self.t = _calendar_years(timeline, end)

    def per_day(self, rate: Node) -> Node:
        return rate if self.is_in_days else apply("/", rate, self.unit)

    def per_unit(self, rate: Node) -> Node:
        return rate if self.is_in_days else apply("*", rate, self.unit)

    def in_days(self, duration: Node) -> Node:
        return (
            duration if self.is_in_days else apply("*", duration, Number(self.timeline.unit_days))
        )

    def day_of_t(self, time: Node) -> Node:
        """The day on which `t` has a value."""
        if self.timeline.is_in_calendar_years and is_number(time) and not time.dims:
            return Number(self.timeline.days_at(self.timeline.origin + float(evaluate(time))))
        return self.in_days(time)

    def day_of(self, time: Node) -> Node:
        """The day on which the `time` column has a value, as `Timeline.days_at` finds it."""
        timeline = self.timeline
        if not self.is_in_days and is_number(time) and not time.dims:
            return Number(timeline.day(float(evaluate(time))))
        if timeline.unit != "year" or not isinstance(timeline.start, date):
            return self.in_days(apply("-", time, Number(timeline.origin)))
        first_year = CALENDAR_YEARS[0] - timeline.days_at(float(CALENDAR_YEARS[0])) / 365.2425
        is_year = apply(">=", time, Number(float(CALENDAR_YEARS[0])))
        return self.in_days(apply("-", time, apply("*", is_year, Number(first_year))))


def _calendar_years(timeline: Timeline, end: float) -> tuple[Node, Node]:
    """The days in the year, and the years since the start, with a piece for each run of like years."""
    years = np.arange(math.floor(timeline.origin), math.floor(timeline.clock(end)) + 5.0)
    days = timeline.days_at(years)
    firsts = np.flatnonzero(np.diff(np.diff(days), prepend=0))
    breaks = tuple(days[firsts[1:]].tolist())
    lengths, starts, elapsed = (
        tuple(map(Number, values[firsts].tolist()))
        for values in (np.diff(days), days, years - timeline.origin)
    )
    length = YearLength(breaks, lengths)
    since = apply("/", apply("-", Name("t"), Piecewise(breaks, starts)), length)
    return length, apply("+", Piecewise(breaks, elapsed), since)
