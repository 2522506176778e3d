"""A loaded config: the validated keys, and where each was written."""

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from datetime import date, timedelta
from pathlib import Path
from typing import Any, NamedTuple

from epi_cli.errors import EpiError, InputError, Key, quoted, suggest
from epi_cli.progress import Progress
from epi_cli.spec.document import Attachment, Entry, parse_document, read_document
from epi_cli.spec.merge import Override, override, parse_override, with_ancestors
from epi_cli.spec.overrides import IsChange, cannot_be_an_edit, with_changes_apart
from epi_cli.spec.schema.root import Spec
from epi_cli.spec.spans import (
    Moments,
    anchored_keys,
    for_round,
    unit_of,
    with_rows_from,
    with_rows_to,
    with_span,
)
from epi_cli.spec.timeline import start_of
from epi_cli.spec.validate import validate

Overrides = Sequence[str | Override]
"""Each as it is typed after `--set`, or already parsed."""
UNSAVED = Path("model")
"""What stands for the file of a config that has none."""


@dataclass(frozen=True)
class Config:
    spec: Spec
    """The keys as they are written. A model has them with its variants and stages written out."""
    document: Entry
    file: Path
    library: Path
    """The folder of the models that `model` may name."""
    files_read: dict[object, Any] = field(default_factory=dict, compare=False, repr=False)
    """What has been read for `dimensions`, `inputs` and the span. Configs made from this one share it."""
    lookups: "Lookups | None" = None

    @property
    def is_of_a_run(self) -> bool:
        """Whether this is the copy in a run folder, which reads that run's copy of the data."""
        return self.file.name == "config.yaml" and self.file.with_name("manifest.json").is_file()

    @property
    def name(self) -> str:
        return self.spec.name or self.file.stem

    def path_at(self, key: Key) -> Path:
        """The path at `key`, relative to the file (or the command line) that gave it."""
        return _path(self.document.closest(key))

    def table_at(self, key: Key) -> Path | Attachment:
        """Where the path of a table at `key` leads, or the table that was given in its place."""
        value = self.document.closest(key).value
        return value if isinstance(value, Attachment) else self.path_at(key)

    def overridden(self, key: Key, is_change: IsChange = cannot_be_an_edit) -> "Config":
        """This config with the dotted overrides that it holds at `key` applied."""
        overrides = self.document.closest(key).value
        assert isinstance(overrides, dict)
        return self.with_entries(list(overrides.items()), is_change)

    def scenario(self, name: str, is_change: IsChange) -> "Config":
        scenario = self.overridden(("scenarios", name), is_change)
        return replace(scenario, spec=scenario.spec.as_scenario_of(self.spec))

    def with_entries(
        self, entries: list[tuple[str, Entry]], is_change: IsChange = cannot_be_an_edit
    ) -> "Config":
        """This config with parts of its own document laid over some dotted keys."""
        overrides = [Override(path, entry, is_merged=True) for path, entry in entries]
        document = _apply(self.document, overrides, self.library, is_change)
        return _config(replace(self, document=document))

    def with_values(
        self, values: Mapping[str, Any], is_change: IsChange = cannot_be_an_edit
    ) -> "Config":
        """This config with plain values at some dotted keys."""
        overrides = [
            Override(key, parse_document(json.dumps(value), str(self.file), self.file.parent))
            for key, value in values.items()
        ]
        return _config(
            replace(self, document=_apply(self.document, overrides, self.library, is_change))
        )

    def with_fit(self, **found: Any) -> "Config":
        """This config with what has been found for some keys under `fit`, in place of how to find it."""
        fit = self.spec.fit.model_copy(update=found)
        return replace(self, spec=self.spec.model_copy(update={"fit": fit}))

    @contextmanager
    def locating(self) -> Iterator[None]:
        """Give errors raised inside the file and line of their key."""
        try:
            yield
        except EpiError as error:
            error.place = error.place or self.document.closest(error.key).place
            if error.key[:1] == ("changes",) and error.key[2:]:  # Overrides put most of them there.
                error.key = ("parameters", *error.key[2:])
            raise


class Lookups(NamedTuple):
    """How to find the values of the keys that follow from a file."""

    rows: Callable[[Config], Moments]
    """The times of the data's first and last row, if `time` is given by those."""
    due: Callable[[Config], int | None]
    """The days from a round's reference date to its deadline, if the hub's tasks give them."""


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
    source: Path | Entry,
    overrides: Overrides,
    library: Path,
    progress: Progress | None = None,
    lookups: Lookups | None = None,
) -> Config:
    """Read a config and its ancestors, apply `--set` overrides, and validate the whole."""
    progress, parsed = progress or Progress(), list(map(parse_override, overrides))
    if isinstance(source, Path):
        file, whole = source, with_ancestors(read_document(source, progress), progress, (source,))
    else:
        file, whole = UNSAVED, with_ancestors(source, progress, ())
    document = _apply(whole, parsed, library, cannot_be_an_edit)
    return _config(Config(Spec.model_construct(), document, file, library, lookups=lookups))


def _config(config: Config) -> Config:
    """The config with the keys that its document has."""
    document, lookups = config.document, config.lookups
    anchors = {key: match[1] for key, match in anchored_keys(document).items()}
    with config.locating():
        if lookups is None:
            return replace(config, spec=validate(document))
        # With a stand-in for the span, the other keys can be read. They say where to find the real one.
        stand_in = 0.0 if unit_of(document) == "day" else date(2000, 1, 1)
        written = validate(with_span(document, dict.fromkeys(anchors.values(), stand_in)))
        hub, moments, due = written.predict.hub_settings, dict[str, date | float](), None
        if hub and hub.reference_date is not None:
            draft = replace(config, spec=written)
            due = lookups.due(draft) if hub.due_in_round is None else hub.due_in_round
            written = for_round(written, due)
            moments["reference_date"] = hub.reference_date
        elif "reference_date" in anchors.values():
            raise InputError(
                "this follows a hub's round, and none is given.",
                "Set `predict.hub.reference_date`, or give a date here.",
                key=("time",),
            )
        if {*anchors.values()} - {"reference_date"}:
            moments |= lookups.rows(replace(config, spec=written))
        for_start = None
        if anchors.get("start") == "last_row":
            for_start = _fitted_rows(replace(config, spec=written), moments)
        if anchors:
            written = validate(with_span(document, moments, for_start))
            written = for_round(written, due) if "reference_date" in moments else written
        if anchors.get("start") == "reference_date":
            start = start_of(written.time)
            assert isinstance(start, date)
            written = with_rows_from(written, start + timedelta(1))
        elif "start" in anchors:  # The days before the first row must not count as zeros.
            first, start = moments["first_row"], start_of(written.time)
            if (
                anchors["start"] == "last_row"
                and isinstance(start, date)
                and isinstance(first, date)
            ):
                first = max(first, start + timedelta(1))  # The older rows are left out on purpose.
            written = with_rows_from(written, first)
        return replace(config, spec=written)


def _fitted_rows(config: Config, moments: Moments) -> Moments:
    """The first and the last row up to `fit.until`, so that a span of recent rows moves back with it."""
    until, first, last = config.spec.fit.until, moments["first_row"], moments["last_row"]
    if not (isinstance(until, date) and isinstance(first, date) and isinstance(last, date)):
        return moments
    if config.lookups is None or not first <= until < last:
        return moments
    cut = with_rows_to(config.spec, until)
    return config.lookups.rows(replace(config, spec=cut))


def _apply(document: Entry, overrides: list[Override], library: Path, is_change: IsChange) -> Entry:
    edited = document
    for path, value, is_merged in overrides:
        if path.startswith("model."):
            edited = _with_model_inline(edited, library)
        edited = override(edited, path, value, merge=is_merged)
    return _with_model_inline(with_changes_apart(document, edited, is_change), library)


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
