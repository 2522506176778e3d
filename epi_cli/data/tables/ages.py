"""Labels that name a range of ages."""

import math
import re
from typing import NamedTuple

_UNITS = {"y": 1.0, "m": 1 / 12, "w": 7 / 365.25, "d": 1 / 365.25}
_AGE = r"(\d{1,3}(?:\.\d+)?)\s*(y|yrs?|years?|m|mo|mos|months?|w|wks?|weeks?|d|days?)?"
_CLOSED = re.compile(rf"{_AGE}(?:\s*(?:[-\u2013_]|to)\s*{_AGE})?")
_HALF_OPEN = re.compile(r"\[(\d{1,3}(?:\.\d+)?),\s*(\d{1,3}(?:\.\d+)?|inf)\)")
_FROM = re.compile(
    rf"(?:>=|≥|ge)\s*{_AGE}|{_AGE}[\s_]*(?:\+|plus|(?:and|or|&) (?:over|older|above|more))"
    r"(?:\s*(?:y|yrs?|years?))?"
)
_PREFIX = re.compile(r"^(?:aged?|ages|y)[\s_]*(?=[\d<>]|lt|ge|under)")
"""As in ECDC's `Age18_24`, and Eurostat's `Y15-19`, `Y_LT5` and `Y_GE85`."""
_UNDER = re.compile(rf"(?:<|lt|under|less than|below)\s*{_AGE}")


class Ages(NamedTuple):
    """From the birthday `low` up to the birthday `high`."""

    low: float
    high: float


def _in_years(number: str, unit: str | None, is_included: bool = False) -> float:
    """An age. One that is included lasts to the next of its last digit: 4 to 5, and 0.99 to 1."""
    extent = 10.0 ** -len(number.partition(".")[2]) if is_included else 0.0
    return round((float(number) + extent) * _UNITS[(unit or "y")[0]], 9)


def ages_of(label: str) -> Ages | None:
    """The range that a label such as `7`, `05-09`, `75+`, `Under 1`, `0-5 months` or `[5,10)` names."""
    text = _PREFIX.sub("", label.strip().casefold())
    if match := _CLOSED.fullmatch(text):
        low, low_unit, high, high_unit = match.groups()
        last = (high, high_unit) if high else (low, low_unit)
        ages = Ages(_in_years(low, low_unit or high_unit), _in_years(*last, is_included=True))
    elif match := _HALF_OPEN.fullmatch(text):
        ages = Ages(float(match[1]), float(match[2]))
    elif match := _FROM.fullmatch(text):
        ages = Ages(_in_years(match[1] or match[3], match[2] or match[4]), math.inf)
    elif match := _UNDER.fullmatch(text):
        ages = Ages(0.0, _in_years(match[1], match[2]))
    else:
        return None
    return ages if ages.low < ages.high else None
