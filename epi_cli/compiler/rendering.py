"""From a template to a module of generated source."""

from functools import cache
from types import ModuleType
from typing import Any

import jinja2

from epi_cli.compiler.cache import load_generated


@cache
def _templates() -> jinja2.Environment:
    return jinja2.Environment(
        loader=jinja2.PackageLoader("epi_cli.compiler"),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )


def render(template: str, **context: Any) -> ModuleType:
    source = _templates().get_template(f"{template}.py.jinja").render(**context)
    return load_generated(template, source)
