"""Checking a document against the schema, with errors in the user's terms."""

from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from epi_cli.errors import InputError, Key
from epi_cli.spec.document import Entry
from epi_cli.spec.schema.root import Spec
from epi_cli.spec.units import in_days

Kind = TypeVar("Kind", bound=BaseModel)

_MAPPING = "this must be a mapping.", "Write `{key: value}`, or indented `key: value` lines."
_SINGLE = "this must be a single value.", "Remove the brackets, or put the text in quotes."
_WORDING = {
    "missing": ("this key is required.", "Add it."),
    "dict_type": _MAPPING,
    "model_type": _MAPPING,
    "list_type": ("this must be a list.", "Write `[a, b]`."),
    "string_type": _SINGLE,
    "float_type": _SINGLE,
    "int_type": _SINGLE,
    "int_from_float": ("this must be a whole number.", "Round it."),
    "union_tag_invalid": ("this key does not take that form.", "See docs/reference/keys.md."),
    "too_short": ("this is empty.", "Give at least one."),
}


def validate(root: Entry) -> Spec:
    return in_days(validate_as(Spec, root))


def validate_as(kind: type[Kind], root: Entry) -> Kind:
    """What a document describes, or its first fault."""
    try:
        return kind.model_validate(root.plain())
    except ValidationError as failure:
        error = _explain(failure.errors()[0])
    error.place = root.closest(error.key).place
    raise error


def _explain(fault: Any) -> InputError:
    tags = ("<scalar>", "<list>", "<mapping>", "<by>", "[key]")
    key: Key = tuple(part for part in fault["loc"] if part not in tags)
    cause = fault.get("ctx", {}).get("error")
    if isinstance(cause, InputError):
        is_series_name = (
            key[:1] == ("data",) and "series" in key[1:3] and fault["loc"][-1] == "[key]"
        )
        order = "Your name for a series comes first, and the column second: `cases: New cases`. "
        remedy = order + cause.remedy if is_series_name else cause.remedy
        return InputError(cause.problem, remedy, key=key + cause.key)
    if fault["type"] == "less_than_equal":
        return InputError(f"this must be at most {fault['ctx']['le']:,.0f}.", "Lower it.", key=key)
    message = fault["msg"].replace("Input should", "this must")
    problem, remedy = _WORDING.get(fault["type"], (f"{message}.", "Change the value."))
    if key[:1] == ("initial",) and len(key) == 2 and isinstance(fault["input"], dict | list):
        remedy = (
            'For counts by stratum, write 10 * (age == "LABEL"), or name a parameter that has `by`.'
        )
    return InputError(problem, remedy, key=key)
