"""The kinds of value that a config holds, read from the text that YAML left untouched."""

import re
from collections.abc import Callable
from datetime import date, datetime
from typing import Annotated, Any, ClassVar
from zoneinfo import ZoneInfo, available_timezones

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    PlainSerializer,
    Tag,
    WithJsonSchema,
    model_validator,
)

from epi_cli.errors import InputError, nearest, quoted, suggest
from epi_cli.spec.evaluate import number
from epi_cli.spec.parser import parse
from epi_cli.spec.tree import names_in

RESERVED = ("t", "N", "pi")
ENDEMIC = "endemic"


class Section(BaseModel):
    """A part of the config. Unknown keys are errors, and docstrings describe the keys."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, use_attribute_docstrings=True, defer_build=True
    )
    durations: ClassVar[tuple[str, ...]] = ()
    """The keys whose numbers are written in `time.unit`, and held in days."""
    first_rows: ClassVar[tuple[str, ...]] = ()
    last_rows: ClassVar[tuple[str, ...]] = ()
    """The keys for which a calendar year stands for its first day, and those for its last."""

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        known = [field.alias or name for name, field in cls.model_fields.items()]
        for name in given:
            if name not in known:
                raise InputError(
                    "there is no such key.", suggest(name, known, "The keys here are"), key=(name,)
                )
        return given


def _number(given: Any) -> Any:
    return number(given) if isinstance(given, str) else given


def _whole(given: Any) -> Any:
    if isinstance(given, str) and re.fullmatch(r"[0-9]{1,40}", given):
        return int(given)
    return _number(given)


def _countable(count: int) -> int:
    if count > 10**9:
        raise InputError("this must be at most 1,000,000,000.", "Lower it.")
    return count


def _moment(given: Any) -> Any:
    if not isinstance(given, str):
        raise InputError("this must be one date or number.", "For example 2020-03-05 or 30.")
    # Without this, 2020-3-5 and 05/03/2020 would pass as arithmetic.
    if not re.match(r"\d+([-/.])\d+\1\d+|\d{4}-W?\d\d$", given):
        return number(given)
    return read_date(given)


def read_date(given: str) -> date:
    try:
        return datetime.strptime(given, "%Y-%m-%d").date()
    except ValueError:
        raise InputError(
            f"{quoted(given)} is not a date.", "Write dates as year-month-day: 2020-03-05."
        ) from None


def _knot_time(given: Any) -> Any:
    is_formula = isinstance(given, str) and any(map(str.isidentifier, names_in(parse(given))))
    return given if is_formula else _moment(given)


def _interval(given: Any) -> Any:
    """A number of days; or a word, which is a calendar unit, `previous` or a column's name."""
    if not isinstance(given, str | float):
        raise InputError("this must be a single value.", "For example 7, `week` or `previous`.")
    if given == "day":
        return 1.0
    if isinstance(given, str) and re.fullmatch(r"[^\W\d][\w ]*", given):
        return given
    if not (days := _number(given)) > 0:
        raise InputError(
            "this must be a number above 0.",
            "Or write `week`, `month`, `year` or `previous`.",
        )
    return days


def _population(given: Any) -> Any:
    """A number above 0; or an expression that has names, such as that of an input."""
    if not isinstance(given, str | float | int):
        raise InputError("this must be a single value.", "Give a number, or the name of an input.")
    if isinstance(given, str) and names_in(parse(given)):
        return given
    if not (size := _number(given)) > 0:
        raise InputError("this must be greater than 0.", "Change the value.")
    return size


def _initial(given: Any) -> Any:
    if isinstance(given, str) and given.casefold() != ENDEMIC:
        raise InputError(
            f"this must be a mapping, or `{ENDEMIC}`.", "For counts at the start, write `{I: 10}`."
        )
    return {ENDEMIC: "true"} if isinstance(given, str) else given


def _timezone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        zones = {zone.rpartition("/")[2]: zone for zone in sorted(available_timezones())}
        closest = nearest(name.rpartition("/")[2], zones)
        raise InputError(
            f"there is no time zone {quoted(name)}.",
            f"Give its IANA name, such as {zones[closest[0]] if closest else 'Europe/Berlin'}.",
        ) from None
    return name


def _expression(text: str) -> str:
    parse(text)
    return text


def _identifier(text: str) -> str:
    if text in RESERVED:
        raise InputError(f"the name {text} is reserved.", "Only t, N and pi are: choose another.")
    if not re.fullmatch(r"[^\W\d]\w{0,99}", text):
        raise InputError(
            f"{quoted(text)} cannot be a name.",
            "Use up to 100 letters, digits and underscores, and start with a letter.",
        )
    return text


def _tidy(value: Any) -> Any:
    """Write numbers back as numbers, and whole ones without a decimal point."""
    if isinstance(value, str) and re.fullmatch(r"-?(0|[1-9][0-9]{0,14})(\.[0-9]+)?", value):
        value = float(value)
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        return int(value)
    return value


_NUMERIC = WithJsonSchema({"type": ["number", "string"]})
_TIDY = PlainSerializer(_tidy)

Positive = Annotated[float, Field(gt=0), BeforeValidator(_number), _NUMERIC, _TIDY]
Fraction = Annotated[float, Field(gt=0, lt=1), BeforeValidator(_number), _NUMERIC]
Whole = Annotated[int, Field(ge=0), BeforeValidator(_whole), _NUMERIC]
# A `Field(le=...)` here would replace the tighter limit that a key states for itself.
Count = Annotated[int, Field(ge=1), BeforeValidator(_whole), AfterValidator(_countable), _NUMERIC]
Limit = Annotated[int, Field(ge=1, le=10**15), BeforeValidator(_whole), _NUMERIC]
Number = Annotated[float, BeforeValidator(_number), _NUMERIC, _TIDY]
Moment = Annotated[date | float, BeforeValidator(_moment), _NUMERIC, _TIDY]
KnotTime = Annotated[str | date | float, BeforeValidator(_knot_time), _NUMERIC, _TIDY]
Expression = Annotated[str, AfterValidator(_expression), _NUMERIC, _TIDY]
Interval = Annotated[float | str, BeforeValidator(_interval), _NUMERIC]
Population = Annotated[float | str, BeforeValidator(_population), _NUMERIC, _TIDY]
Initial = Annotated[
    dict[str, Expression],
    BeforeValidator(_initial),
    WithJsonSchema(
        {
            "type": ["object", "string"],
            "additionalProperties": {"type": ["number", "string", "boolean"]},
        }
    ),
]
Timezone = Annotated[str, AfterValidator(_timezone)]
Identifier = Annotated[str, AfterValidator(_identifier)]
Text = Annotated[str, WithJsonSchema({"type": ["string", "number", "boolean"]})]


def as_list(given: str | list[str]) -> list[str]:
    """The value of a key that takes one text or a list of them."""
    return [given] if isinstance(given, str) else given


def kind_of(given: Any) -> str:
    """The tag by which a key that takes several forms picks one."""
    if isinstance(given, dict | BaseModel):
        return "<mapping>"
    return "<list>" if isinstance(given, list) else "<scalar>"


BY_KIND = Discriminator(kind_of)
SCALAR, LIST, MAPPING = Tag("<scalar>"), Tag("<list>"), Tag("<mapping>")

Texts = Annotated[
    Annotated[Text, SCALAR] | Annotated[list[Text], LIST, Field(min_length=1)], BY_KIND
]
Identifiers = Annotated[Annotated[Identifier, SCALAR] | Annotated[list[Identifier], LIST], BY_KIND]


def _nested(given: Any) -> Any:
    """Expressions in lists and mappings, to any depth."""
    if not isinstance(given, list | dict):
        return _expression(str(given))
    checked = {}
    for key, item in enumerate(given) if isinstance(given, list) else given.items():
        try:
            checked[key] = _nested(item)
        except InputError as error:
            error.key = (key, *error.key)
            raise
    return list(checked.values()) if isinstance(given, list) else checked


def _tidy_nested(given: Any) -> Any:
    if isinstance(given, dict):
        return {key: _tidy_nested(item) for key, item in given.items()}
    return list(map(_tidy_nested, given)) if isinstance(given, list) else _tidy(given)


Nested = Annotated[
    Any,
    AfterValidator(_nested),
    PlainSerializer(_tidy_nested),
    WithJsonSchema({"type": ["number", "string", "array", "object"]}),
]
"""One expression, or one for each label or knot: in lists, or in mappings by label."""


def leaves(given: Nested) -> list[str]:
    """The expressions in a nested value."""
    if isinstance(given, list | dict):
        items = given.values() if isinstance(given, dict) else given
        return [text for item in items for text in leaves(item)]
    return [] if given is None else [given]


def map_leaves(change: Callable[[str], str], given: Nested) -> Nested:
    if isinstance(given, dict):
        return {key: map_leaves(change, item) for key, item in given.items()}
    if isinstance(given, list):
        return [map_leaves(change, item) for item in given]
    return None if given is None else change(given)
