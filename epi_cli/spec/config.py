"""A loaded config: the validated keys, and where each was written."""

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from epi_cli.errors import EpiError, InputError, Key, quoted, suggest
from epi_cli.progress import Progress
from epi_cli.spec.document import Entry, parse_document, read_document
from epi_cli.spec.merge import override, parse_override, read_with_ancestors
from epi_cli.spec.parser import parse
from epi_cli.spec.schema.parameters import Definition, texts_of
from epi_cli.spec.schema.root import Spec
from epi_cli.spec.shorthands import expand
from epi_cli.spec.spans import Moments, anchored_keys, from_first_row, with_span
from epi_cli.spec.tree import names_in
from epi_cli.spec.validate import validate


@dataclass(frozen=True)
class Config:
    written: Spec
    spec: Spec
    """The keys with variants and other shorthands written out. Everything else works from these."""
    document: Entry
    file: Path
    library: Path
    """The folder of the models that `model` may name."""
    changes: Mapping[str, Definition] = field(default_factory=dict)
    """A scenario's new definitions of parameters, in which a name means what it was before."""
    files_read: dict[object, Any] = field(default_factory=dict, compare=False, repr=False)
    """What has been read for `dimensions`, `inputs` and the span. Configs made from this one share it."""
    find_rows: "RowFinder | None" = None
    """Reads the times of the data's first and last row, if `time` is given by those."""

    @property
    def name(self) -> str:
        return self.spec.name or self.file.stem

    def path_at(self, key: Key) -> Path:
        """The path at `key`, relative to the file (or the command line) that gave it."""
        return _path(self.document.closest(key))

    def overridden(self, key: Key) -> "Config":
        """This config with the dotted overrides that it holds at `key` applied."""
        changes = self.document.closest(key).value
        assert isinstance(changes, dict)
        return self.with_entries(list(changes.items()))

    def with_entries(self, changes: list[tuple[str, Entry]]) -> "Config":
        """This config with parts of its own document laid over some dotted keys."""
        return self._with_document(_apply(self.document, changes, self.library, merge=True))

    def with_values(self, values: Mapping[str, Any]) -> "Config":
        """This config with plain values at some dotted keys."""
        changes = [
            (key, parse_document(json.dumps(value), str(self.file), self.file.parent))
            for key, value in values.items()
        ]
        return self._with_document(_apply(self.document, changes, self.library))

    def _with_document(self, document: Entry) -> "Config":
        return _config(replace(self, document=document, changes={}))

    def scenario(self, name: str, is_forecast: bool = False) -> "Config":
        """One of the scenarios. In a forecast, whatever was estimated stays so under its change."""
        own = self.overridden(("scenarios", name))
        declared = self.written.parameters | self.written.priors
        changes = {
            parameter: written
            for parameter, written in own.written.parameters.items()
            if parameter in declared
            and written != self.written.parameters.get(parameter)
            and (is_forecast or parameter in names_in(*map(parse, texts_of(written))))
        }
        kept = {n: w for n, w in own.written.parameters.items() if n not in changes}
        kept |= {n: w for n, w in self.written.parameters.items() if n in changes}
        written = own.written.model_copy(update={"parameters": kept})
        return replace(own, written=written, spec=expand(written), changes=changes)

    @contextmanager
    def locating(self) -> Iterator[None]:
        """Give errors raised inside the file and line of their key."""
        try:
            yield
        except EpiError as error:
            error.place = error.place or self.document.closest(error.key).place
            raise


RowFinder = Callable[[Config], Moments]


@contextmanager
def at_key(*key: str | int) -> Iterator[None]:
    """Attribute errors raised inside, if they have no key or place yet, to this key."""
    try:
        yield
    except EpiError as error:
        if not error.key and not error.place:
            error.key = key
        raise


def load_config(
    file: Path,
    overrides: Sequence[str],
    library: Path,
    progress: Progress | None = None,
    find_rows: RowFinder | None = None,
) -> Config:
    """Read a config and its ancestors, apply `--set` overrides, and validate the whole."""
    changes = [parse_override(text) for text in overrides]
    document = _apply(read_with_ancestors(file, progress or Progress()), changes, library)
    unread = Spec.model_construct()
    return _config(Config(unread, unread, document, file, library, find_rows=find_rows))


def _config(config: Config) -> Config:
    """The config with the keys that its document has."""
    document, anchored = config.document, anchored_keys(config.document)
    with config.locating():
        if anchored and config.find_rows:
            any_span = validate(with_span(document, {"first_row": 0.0, "last_row": 0.0}))
            moments = config.find_rows(replace(config, written=any_span, spec=any_span))
            written = validate(with_span(document, moments))
            if "start" in anchored:
                written = from_first_row(written, moments)
        else:
            written = validate(document)
        return replace(config, written=written, spec=expand(written))


def _apply(
    document: Entry, changes: list[tuple[str, Entry]], library: Path, merge: bool = False
) -> Entry:
    for path, value in changes:
        if path.startswith("model."):
            document = _with_model_inline(document, library)
        document = override(document, path, value, merge=merge)
    return _with_model_inline(document, library)


def _with_model_inline(document: Entry, library: Path) -> Entry:
    entry = document.closest(("model",))
    if not isinstance(entry.value, str):
        return document
    models = {file.stem: file for file in sorted(library.glob("*.yaml"))}
    try:
        if entry.value not in models and not any(mark in entry.value for mark in "./\\"):
            raise InputError(
                f"the library has no model {quoted(entry.value)}.",
                suggest(entry.value, models, "Give the path of a model file, or one of"),
            )
        model = read_document(models.get(entry.value) or _path(entry))
    except InputError as error:
        if not error.place:
            error.place, error.key = entry.place, ("model",)
        raise
    return override(document, "model", model)


def _path(entry: Entry) -> Path:
    text = str(entry.value)
    return Path.home() / text[2:] if text.startswith("~/") else entry.folder / text
