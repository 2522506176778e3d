"""Print `keys.md` from the config's schema. `make docs` saves it."""

import json

from epi_cli.spec.json_schema import json_schema


def section_in(node):
    """The name of the section that a key's value may be, and the step that leads to its keys."""
    if "$ref" in node:
        return node["$ref"].rpartition("/")[2], ""
    inner = [(each, "") for each in node.get("anyOf", [])]
    inner += [(node.get("items"), ".N"), (node.get("additionalProperties"), ".NAME")]
    for each, step in inner:
        if isinstance(each, dict) and (found := section_in(each)):
            return found[0], step + found[1]
    return None


def tables(schema, section, path, seen):
    yield f"\n## {f'`{path}`' if path else 'Top level'}\n\n| Key | Default | Meaning |\n|---|---|---|"
    later = []
    for key, node in section["properties"].items():
        name, step = section_in(node) or (None, "")
        inner = schema["$defs"].get(name, {})
        default = node.get("default")
        shown = (
            ""
            if default is None or isinstance(default, dict | list)
            else f"`{json.dumps(default)}`"
        )
        meaning = " ".join((node.get("description") or inner["description"]).split())
        yield f"| `{key}` | {'required' if key in section.get('required', ()) else shown} | {meaning} |"
        if name and name not in seen:
            seen.add(name)
            later.append((inner, f"{path}.{key}{step}".lstrip(".")))
    for inner, where in later:
        yield from tables(schema, inner, where, seen)


if __name__ == "__main__":
    print(
        "# Every key\n\nGenerated from the schema by `make docs`. [Config](config.md) explains them."
    )
    print(*tables(json_schema(), json_schema(), "", set()), sep="\n")
