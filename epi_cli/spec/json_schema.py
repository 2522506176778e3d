"""The JSON Schema with which editors complete and check configs."""

import ast
import inspect
import json
from itertools import pairwise
from typing import Any

from pydantic.json_schema import GenerateJsonSchema

from epi_cli.spec.schema.root import Spec


class _WithDocstrings(GenerateJsonSchema):
    """Describes each key by its docstring. Pydantic would read those at every start of every command."""

    def model_schema(self, schema: Any) -> Any:
        result, section = super().model_schema(schema), schema["cls"]
        docstrings: dict[str, str] = {}
        for base in reversed(section.__mro__):
            if base.__module__.startswith("epi_cli"):
                docstrings |= _docstrings(base)
        for name, field in section.model_fields.items():
            if name in docstrings and (key := result["properties"].get(field.alias or name)):
                key["description"] = docstrings[name]
        return result


def _docstrings(section: type) -> dict[str, str]:
    """The text that follows each of a class's own fields."""
    definition: Any = ast.parse(inspect.getsource(section)).body[0]
    return {
        ast.unparse(field.target): inspect.cleandoc(ast.literal_eval(following.value))
        for field, following in pairwise(definition.body)
        if isinstance(field, ast.AnnAssign) and isinstance(following, ast.Expr)
    }


def json_schema() -> dict[str, Any]:
    """The schema of one file, which may leave any key to the config that it extends."""
    # With no key required, a value may fit several of the sections that it could be.
    strict = Spec.model_json_schema(schema_generator=_WithDocstrings)
    schema = json.loads(json.dumps(strict).replace('"oneOf":', '"anyOf":'))
    keys = schema["properties"]
    inline = {"$ref": keys["model"].pop("$ref")}
    keys["model"]["anyOf"] = [{"type": "string"}, inline]
    keys["extends"] = {"type": "string", "description": "A config to build on."}
    schema["if"] = {"not": {"required": ["extends"]}}
    schema["then"] = {"required": schema.pop("required")}
    for section in (schema, *schema["$defs"].values()):
        section.pop("required", None)
        section["properties"] = {name: _or_null(key) for name, key in section["properties"].items()}
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **schema, "title": "epi"}


def _or_null(key: dict[str, Any]) -> dict[str, Any]:
    """null removes an inherited key, or an inherited entry of a mapping."""
    key.pop("title", None)
    if isinstance(entry := key.get("additionalProperties"), dict):
        key["additionalProperties"] = _or_null(entry)
    notes = {name: key.pop(name) for name in ("description", "default") if name in key}
    return notes | {"anyOf": [key, {"type": "null"}]}
