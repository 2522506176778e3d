"""`time.unit`. A config's durations are in that unit, and all the code below it counts in days."""

from collections.abc import Callable
from datetime import date
from typing import Any, TypeVar

from pydantic import BaseModel

from epi_cli.spec.schema.data import DataSpec
from epi_cli.spec.schema.root import Spec
from epi_cli.spec.timeline import CALENDAR_YEARS, UNITS, Timeline, has_dates

Part = TypeVar("Part", bound=BaseModel)

_PERIODS = {UNITS["month"]: "month", 3 * UNITS["month"]: "quarter", UNITS["year"]: "year"}


def in_days(spec: Spec) -> Spec:
    """A config as it is written, with its durations in days and its rows' years as dates.

    Each section lists those keys under `durations`, `first_rows` and `last_rows`.
    """
    if spec.time.unit == "day":
        return spec
    unit, is_dated = UNITS[spec.time.unit], has_dates(spec.time)

    def converted(section: BaseModel, key: str, number: float) -> Any:
        if key in getattr(section, "durations", ()):
            days = round(number * unit, 6)
            is_of_series = key == "interval" and isinstance(section, DataSpec)
            return _PERIODS.get(days, days) if is_of_series and is_dated else days
        is_year = number.is_integer() and CALENDAR_YEARS[0] <= number < CALENDAR_YEARS[1]
        if is_year and is_dated and spec.time.unit == "year":
            if key in getattr(section, "first_rows", ()):
                return date(int(number), 1, 1)
            if key in getattr(section, "last_rows", ()):
                return date(int(number), 12, 31)
        return number

    return _with_numbers(spec, converted)


def in_unit(section: Part, timeline: Timeline) -> Part:
    """A config or a part of one, with its durations as they would be written."""

    def converted(holder: BaseModel, key: str, number: float) -> float:
        is_duration = key in getattr(holder, "durations", ())
        return float(f"{number / timeline.unit_days:.15g}") if is_duration else number

    return section if timeline.unit == "day" else _with_numbers(section, converted)


def _with_numbers(section: Part, convert: Callable[[BaseModel, str, float], Any]) -> Part:
    """A copy with `convert(section, key, number)` for each number that was given, at any depth."""

    def changed(key: str, value: Any) -> Any:
        if isinstance(value, BaseModel):
            return _with_numbers(value, convert)
        if isinstance(value, dict):
            return {name: changed(key, item) for name, item in value.items()}
        if isinstance(value, list):
            return [changed(key, item) for item in value]
        return convert(section, key, value) if isinstance(value, float) else value

    given = section.model_fields_set
    return section.model_copy(update={key: changed(key, getattr(section, key)) for key in given})
