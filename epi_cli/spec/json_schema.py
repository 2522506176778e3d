"""The JSON Schema with which editors complete and check configs."""

import json
from typing import Any

from epi_cli.spec.schema.root import Spec


def json_schema() -> dict[str, Any]:
    """The schema of one file, which may leave any key to the config that it extends."""
    # With no key required, a value may fit several of the sections that it could be.
    strict = Spec.model_json_schema()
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
