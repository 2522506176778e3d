"""Laying one config over another: `extends`, `--set` and scenarios."""

import json
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from epi_cli.errors import InputError, quoted
from epi_cli.progress import Progress
from epi_cli.spec.document import MAX_DEPTH, Entry, parse_document, read_document

MAX_ANCESTORS = 20

# Giving one key of a group drops the others that were inherited, by top-level section.
_ALTERNATIVES = {
    "data": {"source", "path", "simulate"},
    "parameters": {"every", "at"},
    "inputs": {"source", "path"},
    "dimensions": {"source", "path"},
}
_RATE_KEYS = {"rate", "per_person"}
_EARLIER_FITS = {"run", "set", "normal"}


class Override(NamedTuple):
    path: str
    """A dotted key."""
    value: Entry
    is_merged: bool = False
    """Whether a mapping is laid over what the key held, as in a scenario, or replaces it."""


def with_ancestors(root: Entry, progress: Progress, chain: tuple[Path, ...]) -> Entry:
    """A config laid over the one that it `extends`, and so on. `name` is not inherited.

    `chain` has the files that have been read so far.
    """
    assert isinstance(root.value, dict)
    entries = dict(root.value)
    link = entries.pop("extends", None)
    if link is None or link.value is None:
        return replace(root, value=entries)
    try:
        if not isinstance(link.value, str) or "\0" in link.value:
            raise InputError("this must be the path of one config.", "Write `extends: base.yaml`.")
        parent = link.folder / link.value
        if parent.resolve() in [file.resolve() for file in chain]:
            loop = " -> ".join(file.name for file in (*chain, parent))
            raise InputError(f"the configs extend each other in a loop: {loop}.", "Break the loop.")
        if len(chain) > MAX_ANCESTORS:
            raise InputError(f"more than {MAX_ANCESTORS} configs extend each other.", "Merge some.")
        base = with_ancestors(read_document(parent, progress), progress, (*chain, parent))
    except InputError as error:
        if not error.place:
            error.place, error.key = link.place, ("extends",)
        raise
    assert isinstance(base.value, dict)
    base.value.pop("name", None)
    return _merge(base, replace(root, value=entries), ())


def _merge(base: Entry, top: Entry, key: tuple[str, ...]) -> Entry:
    if not isinstance(base.value, dict) or not isinstance(top.value, dict):
        return top
    if len(key) == 2 and key[0] == "parameters" and "shape" in top.value:
        return top
    merged = _without_alternatives(base.value, set(top.value), key)
    for name, entry in top.value.items():
        merged[name] = _merge(merged[name], entry, (*key, name)) if name in merged else entry
    return replace(top, value=merged)


def _without_alternatives(
    entries: dict[str, Entry], given: set[str], key: tuple[str, ...]
) -> dict[str, Entry]:
    is_table = key == ("data",) or (len(key) == 2 and key[0] == "data" and key[1].isdecimal())
    is_section = is_table or (len(key) == 2 and key[0] in _ALTERNATIVES.keys() - {"data"})
    group = _ALTERNATIVES[key[0]] if is_section else set()
    if len(key) == 3 and key[:2] == ("model", "transitions"):
        group = _RATE_KEYS
    if key == ("predict", "hub", "tasks"):
        group = _ALTERNATIVES["inputs"]
    if key == ("fit", "priors_from"):
        group = _EARLIER_FITS
    dropped = group - given if group & given else set()
    return {name: entry for name, entry in entries.items() if name not in dropped}


def parse_override(text: str | Override) -> Override:
    """The dotted key and the value of one `--set key.path=value`."""
    if isinstance(text, Override):
        return text
    path, sign, value = text.partition("=")
    place = f"--set {quoted(text)}"
    if not sign or not value.strip():
        raise InputError(
            "this is not `key.path=value`.",
            "For example --set fit.draws=2000, or --set priors.nu=null to remove a key.",
            place=place,
        )
    return Override(path.strip(), parse_document(value, place, Path()))


def override_text(given: Override) -> str:
    """The reverse of `parse_override`."""
    return f"{given.path}={json.dumps(given.value.plain(), ensure_ascii=False)}"


def override(root: Entry, path: str, value: Entry, *, merge: bool = False) -> Entry:
    """A copy of the config with `value` in place of what the dotted `path` held, or laid over it."""
    parts = tuple(path.split("."))
    if not all(parts) or len(parts) > MAX_DEPTH or parts[0] == "extends":
        raise InputError(
            f"{quoted(path)} is not a key that can be set.",
            "Join keys by dots, as in fit.draws.",
            place=value.place,
        )

    def assign(entry: Entry | None, depth: int) -> Entry:
        if depth == len(parts):
            return _merge(entry, value, parts) if merge and entry else value
        name = parts[depth]
        if entry is not None and isinstance(entry.value, list):
            items = list(entry.value)
            if name not in map(str, range(len(items))):
                raise InputError(
                    f"this is a list of {len(items)} items.",
                    "Name an item by its position, from 0, or set the whole list.",
                    key=parts[:depth],
                    place=value.place,
                )
            items[int(name)] = assign(items[int(name)], depth + 1)
            return replace(entry, value=items)
        if entry is None or not isinstance(entry.value, dict):
            return replace(value, value={name: assign(None, depth + 1)})
        given = set() if value.value is None else {name}
        entries = _without_alternatives(entry.value, given, parts[:depth])
        return replace(entry, value=entries | {name: assign(entries.get(name), depth + 1)})

    return assign(root, 0)
