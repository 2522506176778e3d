"""The text of a config that `epi init --data` writes."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from textwrap import fill
from typing import Any

import jinja2
import yaml


@dataclass(frozen=True)
class DraftModel:
    """A model that has been chosen for a table."""

    template: str
    """A file in this folder."""
    settings: dict[str, Any]
    """The template's variables."""
    choices: list[str]
    names: frozenset[str] = frozenset()
    """The template's own names, which give way to the table's."""
    data: dict[str, Any] = field(default_factory=dict)
    """Further keys under `data`."""
    dimensions: dict[str, list[str]] = field(default_factory=dict)
    """Dimensions whose names are the template's own."""


def config_text(keys: dict[str, Any], choices: list[str], model: DraftModel) -> str:
    """The config. A name in the model gives way to a series or a dimension that has it."""
    settings = model.settings
    theirs = {"SERIES": settings["series"].name, "DIMENSION": settings["dimension"] or ""}
    template = Path(__file__).with_name(model.template).read_text("utf-8")
    environment = jinja2.Environment(trim_blocks=True, keep_trailing_newline=True)
    text = environment.from_string(template).render(**settings)
    for name in model.names & {*theirs.values()}:
        text = re.sub(rf"\b{name}\b(?!=)", f"model_{name}", text)

    printable = ("".join(c if c.isprintable() else " " for c in choice) for choice in choices)
    comments = [
        fill(each, 104, initial_indent="# - ", subsequent_indent="#   ") for each in printable
    ]
    sections = {"data": keys | model.data}
    if settings["dimension"]:
        sections["dimensions"] = {settings["dimension"]: settings["labels"]}
    elif model.dimensions:
        sections["dimensions"] = model.dimensions
    written = yaml.safe_dump(sections, sort_keys=False, allow_unicode=True, width=1000)
    theirs["CHOICES_AND_DATA"] = "\n".join([*comments, written])
    return re.sub("|".join(theirs), lambda match: theirs[match[0]], text)
