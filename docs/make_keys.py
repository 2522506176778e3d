"""Print `reference/keys.md` from the config's schema. `make docs` saves it."""

import json
import re

from epi_cli.spec.schema.root import Spec

SCHEMA = Spec.model_json_schema()
SCHEMA["properties"]["extends"] = {"description": "A config to build on."}
# A docstring ends with this sentence where the default is more than a plain value.
DEFAULT_IN_WORDS = re.compile(r"(.*) By default,? (.*)\.")
OWN_TABLES = ("model", "inputs", "data", "fit", "predict")
"""The sections that are long enough for a heading. The others follow their key in the first table."""
FILE_KEYS = "As under `data`."


def section_in(node):
    """The name of the section that a key's value may be, and the step that leads to its keys."""
    if "$ref" in node:
        return node["$ref"].rpartition("/")[2], ""
    inner = [(each, "") for each in node.get("anyOf", []) + node.get("oneOf", [])]
    inner += [(node.get("items"), ".N"), (node.get("additionalProperties"), ".NAME")]
    for each, step in inner:
        if isinstance(each, dict) and (found := section_in(each)):
            return found[0], step + found[1]
    return None


def default_and_meaning(node, description, is_required):
    meaning, value = " ".join(description.split()), node.get("default")
    if in_words := DEFAULT_IN_WORDS.fullmatch(meaning):
        return in_words[2], in_words[1]
    if is_required:
        return "**required**", meaning
    if "$ref" in node:
        return "as below", meaning
    if value in (None, "", [], {}):
        return "none", meaning
    shown = value if isinstance(value, str) else json.dumps(value).removesuffix(".0")
    return f"`{shown}`", meaning


def rows(section, prefix, seen):
    """Each key of a section, and of the sections within it, as its path and its row."""
    as_for_data = []
    for key, node in section["properties"].items():
        name, step = section_in(node) or (None, "")
        inner = SCHEMA["$defs"].get(name, {})
        description = node.get("description") or inner["description"]
        if description == FILE_KEYS:
            as_for_data.append(f"`{key}`")
            continue
        default, meaning = default_and_meaning(
            node, description, key in section.get("required", ())
        )
        yield prefix + key, f"| `{prefix}{key}` | {default} | {meaning} |"
        if name and name not in seen:
            seen.add(name)
            yield from rows(inner, f"{prefix}{key}{step}.", seen)
    if as_for_data:
        keys = f"Under `{prefix[:-1]}`: {', '.join(as_for_data)}"
        yield prefix, f"| {keys} | as for `data` | As under [`data`](#data). |"


if __name__ == "__main__":
    tables = {title: [] for title in ("General", *OWN_TABLES)}
    for path, row in rows(SCHEMA, "", set()):
        tables.get(path.partition(".")[0], tables["General"]).append(row)
    print("# Every key\n")
    print(
        "[Config](config.md) explains them. `NAME` is a name of your own, and `N` an item of a list."
    )
    print("A required key is so only if its section is there.")
    for title, table in tables.items():
        print(
            f"\n## {title.title()}\n\n| Key | Default | Meaning |\n|---|---|---|", *table, sep="\n"
        )
