"""YAML as a tree of text that remembers where each part was written.

Scalars stay text until the schema says what they are, so `NO` is no boolean and `010` no octal.
"""

import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import yaml

from epi_cli.errors import InputError, Key
from epi_cli.progress import Progress
from epi_cli.spec.text import decode_config, read_bytes

MAX_BYTES = 2**20
MAX_DEPTH = 30
MAX_ENTRIES = 100_000


class Attachment(str):
    """A table that comes with the config, in place of a file. The text is its name in messages."""

    content: bytes
    """The table as a Parquet file."""


@dataclass(frozen=True)
class Entry:
    """A value, the place it was written, and the folder that its paths are relative to."""

    value: "str | list[Entry] | dict[str, Entry] | None"
    place: str
    folder: Path

    def plain(self, key: Key = ()) -> Any:
        """Ordinary lists, dicts and strings, for the entry at this key of a config.

        A key set to null is left out, but among a scenario's overrides, where it removes one.
        """
        if isinstance(self.value, dict):
            keeps_nulls = len(key) > 1 and key[0] == "scenarios"
            return {
                name: entry.plain((*key, name))
                for name, entry in self.value.items()
                if entry.value is not None or keeps_nulls
            }
        if isinstance(self.value, list):
            return [entry.plain(key) for entry in self.value]
        return None if self.value is None else str(self.value)

    def anchored(self) -> "Entry":
        """This entry with absolute folders, for a process that works elsewhere."""
        value = self.value
        if isinstance(value, dict):
            value = {name: entry.anchored() for name, entry in value.items()}
        elif isinstance(value, list):
            value = [entry.anchored() for entry in value]
        return Entry(value, self.place, self.folder.absolute())

    def closest(self, key: Key) -> "Entry":
        """The entry at `key`, or its nearest ancestor that exists."""
        entry = self
        for part in key:
            if isinstance(entry.value, dict) and part in entry.value:
                entry = entry.value[str(part)]
            elif isinstance(entry.value, list) and part in range(len(entry.value)):
                entry = entry.value[int(part)]
            else:
                break
        return entry


def read_document(path: Path, progress: Progress | None = None) -> Entry:
    """A YAML file that holds a mapping."""
    text = decode_config(read_bytes(path, MAX_BYTES), path, progress or Progress())
    return parse_mapping(text, str(path), path.parent)


def parse_mapping(text: str, origin: str, folder: Path) -> Entry:
    """YAML text that holds a mapping. `origin` names it in messages."""
    text = text.replace("\u00a0", " ")
    # YAML forbids tabs. Their width matters only if some lines are indented with spaces.
    if not (re.search(r"(?m)^ *\t\s*[^#\s]", text) and re.search(r"(?m)^\t* \s*[^#\s]", text)):
        text = text.replace("\t", "  ")
    root = parse_document(text, f"{origin}:{{line}}", folder)
    if not isinstance(root.value, dict):
        raise InputError(
            "the file does not hold lines of `key: value`.",
            "`epi init` writes a config to start from.",
            place=origin,
        )
    return replace(root, place=origin)


def parse_document(text: str, place: str, folder: Path) -> Entry:
    """YAML text as entries. A `{line}` that ends `place` stands for each entry's line."""
    builder = _Builder(unicodedata.normalize("NFC", text), place, folder)
    try:
        return builder.document()
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark or error.context_mark
        remedy = "Check the indentation and brackets, and quote text that holds `: ` or ` #`."
        if "'\\t'" in str(error.problem):
            remedy = "Indent with either tabs or spaces, not both."
        raise InputError(
            f"this is not valid YAML: {error.problem}.", remedy, place=builder.place(mark)
        ) from None
    except yaml.YAMLError:
        raise InputError(
            "the text holds a control character.",
            "Save it as plain text.",
            place=builder.place(None),
        ) from None


class _Builder:
    """Builds entries from parser events, counting them as if every alias were written out."""

    def __init__(self, text: str, place: str, folder: Path) -> None:
        self.text = text
        self.pattern = place
        self.folder = folder
        self.events: Iterator[Any] = yaml.parse(text, Loader=yaml.SafeLoader)
        self.anchors: dict[str, tuple[Entry, int, int]] = {}
        self.size = 0
        self.deepest = 0

    def place(self, mark: Any) -> str:
        if not self.pattern.endswith("{line}"):
            return self.pattern
        return self.pattern.removesuffix("{line}") + str(mark.line + 1 if mark else 1)

    def refuse(self, event: Any, problem: str, remedy: str, key: Key = ()) -> InputError:
        return InputError(problem, remedy, key=key, place=self.place(event.start_mark))

    def document(self) -> Entry:
        next(self.events)
        if isinstance(next(self.events), yaml.StreamEndEvent):
            return Entry(None, self.place(None), self.folder)
        root = self.entry(next(self.events), (), in_flow=False)
        next(self.events)
        if not isinstance(extra := next(self.events), yaml.StreamEndEvent):
            raise self.refuse(extra, "a second YAML document starts here.", "Keep one per file.")
        return root

    def entry(self, event: Any, key: Key, in_flow: bool) -> Entry:
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self.anchors:
                raise self.refuse(
                    event, f"*{event.anchor} is not defined above.", "Define it first."
                )
            entry, size, height = self.anchors[event.anchor]
            self.count(event, size, len(key) + height)
            return entry
        size_before, deepest_before, self.deepest = self.size, self.deepest, 0
        self.count(event, 1, len(key))
        if event.tag not in (None, "tag:yaml.org,2002:str"):
            raise self.refuse(event, "YAML tags are not supported.", "Remove the `!` tag.", key)
        value: str | list[Entry] | dict[str, Entry] | None
        if isinstance(event, yaml.ScalarEvent):
            value = self.scalar(event, key, in_flow)
        elif isinstance(event, yaml.SequenceStartEvent):
            value = []
            while not isinstance(item := next(self.events), yaml.SequenceEndEvent):
                value.append(self.entry(item, (*key, len(value)), bool(event.flow_style)))
        else:
            value = self.mapping(key, bool(event.flow_style))
        entry = Entry(value, self.place(event.start_mark), self.folder)
        if event.anchor:
            self.anchors[event.anchor] = entry, self.size - size_before, self.deepest - len(key)
        self.deepest = max(self.deepest, deepest_before)
        return entry

    def count(self, event: Any, size: int, depth: int) -> None:
        self.size += size
        self.deepest = max(self.deepest, depth)
        if depth > MAX_DEPTH:
            raise self.refuse(event, f"this is nested more than {MAX_DEPTH} deep.", "Flatten it.")
        if self.size > MAX_ENTRIES:
            raise self.refuse(
                event,
                f"the config has more than {MAX_ENTRIES:,} entries, aliases written out.",
                "Use fewer aliases, and keep data in a file of its own.",
            )

    def scalar(self, event: Any, key: Key, in_flow: bool) -> str | None:
        text: str = event.value
        if event.style is not None:
            return text
        if not text and len(key) > 1:
            raise self.refuse(event, "there is no value.", "Write one, or remove the key.", key)
        if text in ("", "~", "null"):
            return None
        # Inside {...} or [...] YAML splits `gamma(1, 2)` at the comma: read on to the bracket.
        depth = text.count("(") - text.count(")") if in_flow else 0
        while depth > 0:
            part = next(self.events)
            if type(part) is not yaml.ScalarEvent or part.style is not None or not part.end_mark:
                raise self.refuse(event, "a bracket is not closed.", "Close it.", key)
            depth += part.value.count("(") - part.value.count(")")
            if depth <= 0:
                text = self.text[event.start_mark.index : part.end_mark.index]
                if isinstance(key[-1], str):
                    self.skip_missing_value(event, key)
        return text

    def skip_missing_value(self, start: Any, key: Key) -> None:
        """In a mapping, each piece after a comma was taken for a key with an empty value."""
        if getattr(next(self.events), "value", None) != "":
            raise self.refuse(start, "YAML splits this at its comma.", "Put it in quotes.", key)

    def mapping(self, key: Key, in_flow: bool) -> dict[str, Entry]:
        entries: dict[str, Entry] = {}
        inherited: dict[str, Entry] = {}
        while not isinstance(event := next(self.events), yaml.MappingEndEvent):
            if not isinstance(event, yaml.ScalarEvent):
                raise self.refuse(event, "a key must be plain text.", "Write `name: value`.", key)
            name = event.value
            if name in entries:
                raise self.refuse(
                    event,
                    f"this key is given twice, here and at {entries[name].place}.",
                    "Keep one of them.",
                    (*key, name),
                )
            entry = self.entry(next(self.events), (*key, name), in_flow)
            merged = entry.value if isinstance(entry.value, list) else [entry]
            if name == "<<" and all(isinstance(each.value, dict) for each in merged):
                for each in merged:  # Of several mappings, the first has the last word.
                    assert isinstance(each.value, dict)
                    inherited |= {k: value for k, value in each.value.items() if k not in inherited}
            else:
                entries[name] = replace(entry, place=self.place(event.start_mark))
        return inherited | entries
