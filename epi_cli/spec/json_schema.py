"""The JSON Schema with which editors complete and check configs."""

from typing import Any

from epi_cli.spec.schema import Spec


def json_schema() -> dict[str, Any]:
    """The schema of one file, which may leave any key to the config that it extends."""
    schema = Spec.model_json_schema()
    keys = schema["properties"]
    inline = {"$ref": keys["model"].pop("$ref")}
    keys["model"]["anyOf"] = [{"type": "string"}, inline]
    keys["extends"] = {"type": "string", "description": "A config to build on."}
    schema["if"] = {"not": {"required": ["extends"]}}
    schema["then"] = {"required": schema.pop("required")}
    for section in (schema, *schema["$defs"].values()):
        section.pop("required", None)
        for key in section["properties"].values():
            _allow_null(key)
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **schema, "title": "epi"}


def _allow_null(key: dict[str, Any]) -> None:
    """In a mapping of names, null removes an inherited entry."""
    key.pop("title", None)
    if isinstance(entry := key.get("additionalProperties"), dict):
        key["additionalProperties"] = {"anyOf": [entry, {"type": "null"}]}
