"""A config's scenarios and settings in words. What each key means comes from the schema."""

import re
from collections.abc import Iterator
from typing import Any

from pydantic import BaseModel

from epi_cli.errors import dotted, listing
from epi_cli.spec.schema.root import Spec

MAX_LISTED = 8
_SECTIONS = (
    "solver",
    "fit",
    "simulate",
    "predict",
    "diagnose",
    "sweep",
    "optimize",
    "compare",
    "output",
)
_SHOWN_WITH_THE_DATA = ("path", "source")


def as_written(value: Any) -> str:
    """A value of the config on one line, with long lists cut short."""
    if isinstance(value, BaseModel):
        value = value.model_dump(by_alias=True, exclude_defaults=True)
    if isinstance(value, dict):
        items = (f"{key}: {as_written(item)}" for key, item in value.items())
        return "{" + listing(items, MAX_LISTED) + "}"
    if isinstance(value, list):
        return f"[{listing(map(as_written, value), MAX_LISTED)}]"
    if isinstance(value, bool | None):
        return {True: "true", False: "false", None: "null"}[value]
    return f"{value:.12g}" if isinstance(value, float) else str(value)


def scenarios(spec: Spec) -> list[str]:
    lines = []
    for name, changes in spec.scenarios.items():
        words = [
            f"removes {key}" if value is None else f"sets {key} to {as_written(value)}"
            for key, value in changes.items()
        ]
        lines.append(f"{name} {'; '.join(words) or 'changes nothing'}")
    return lines


def settings(spec: Spec) -> list[str]:
    """Each key that departs from its default, with the first sentence of its meaning."""
    lines: list[str] = []
    for key, table in spec.tables.items():
        lines += _settings(table, dotted(key), _SHOWN_WITH_THE_DATA)
    for name in _SECTIONS:
        if section := getattr(spec, name):
            lines += _settings(section, name)
    if spec.seed is not None:
        lines.append(f"seed = {spec.seed}, so each run gives the same numbers")
    return lines


def _settings(section: BaseModel, path: str, left_out: tuple[str, ...] = ()) -> Iterator[str]:
    for name, field in type(section).model_fields.items():
        value, key = getattr(section, name), f"{path}.{field.alias or name}"
        if value == field.default or name in left_out:
            continue
        if isinstance(value, BaseModel):
            yield from _settings(value, key)
        else:
            meaning = re.split(r"(?<=\.) (?=[A-Z`])", " ".join((field.description or "").split()))[
                0
            ]
            yield f"{key} = {as_written(value)}"
            yield f"    {meaning}"
