"""Python's values as the configs and overrides that the commands take."""

import unicodedata
from collections.abc import Mapping, Sequence
from datetime import date, datetime, time
from numbers import Integral, Real
from os import PathLike, fspath
from pathlib import Path
from textwrap import dedent
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from epi_cli.data.tables.frames import attachment_of
from epi_cli.errors import InputError, Key, dotted
from epi_cli.spec.document import MAX_DEPTH, Entry, parse_mapping
from epi_cli.spec.merge import Override, parse_override

Folder: TypeAlias = str | PathLike[str]
"""The path of a run folder, or a `Run`."""
Source: TypeAlias = Folder | Mapping[str, Any]
"""A config as a path, a dict or YAML text; or a run."""
Overrides: TypeAlias = Mapping[str, Any] | Sequence[str] | None
"""Values by dotted key, or texts as after `--set`."""
Table: TypeAlias = "pd.DataFrame | pd.Series[Any] | str | PathLike[str]"
Data: TypeAlias = "Table | Sequence[Table | None] | None"
"""What takes the place of `data.path`. A list has one for each of several tables, or None to keep it."""
Inputs: TypeAlias = "Mapping[str, Table] | None"
"""What takes the place of each named input's `path`."""


def path_of(folder: Folder, name: str) -> Path:
    if not isinstance(folder, str | PathLike):
        raise _wrong_type(folder, "Give a Run or a path.", place=name)
    return Path(folder)


def whole_number(value: Any, name: str) -> int | None:
    if not isinstance(value, Integral | None):
        raise _wrong_type(value, "Give a whole number.", place=name)
    return None if value is None else int(value)


def title_of(column: Any, name: str) -> str | None:
    """A column's name as the table's reader has it."""
    if not isinstance(column, str | Integral | None):
        raise _wrong_type(column, "Name one column.", place=name)
    return None if column is None else str(column)


def checked_table(table: Any, name: str) -> Table:
    if not isinstance(table, pd.DataFrame | pd.Series | str | PathLike):
        raise _wrong_type(
            table,
            "Give a pandas DataFrame, or the path of a file.",
            place=name,
        )
    return table


def source_of(source: Source) -> Path | Entry:
    """A path, or a config that has no file. Paths in that are relative to the working folder."""
    if isinstance(source, Mapping):
        return _entry(source, "config", ())
    if isinstance(source, str) and "\n" in source:
        return parse_mapping(dedent(source), "config", Path())
    if isinstance(source, str | PathLike):
        return Path(source)
    raise _wrong_type(
        source,
        "Give a config as a dict, a path or YAML text, and a table as `data=`. "
        "`epi_cli.init(table)` writes a config for a table.",
        place="config",
    )


def sources_of(sources: Source | Sequence[Source]) -> list[Path | Entry]:
    if not isinstance(sources, list | tuple):
        return [source_of(sources)]  # type: ignore[arg-type]
    if not sources:
        raise InputError("the list is empty.", "Give configs or runs.", place="sources")
    return list(map(source_of, sources))


def overrides_of(overrides: Overrides, data: Data = None, inputs: Inputs = None) -> list[Override]:
    """The overrides, and after them those that put the tables in place."""
    tables: dict[str, Any] = {}
    if isinstance(data, list | tuple):
        tables = {f"data.{at}.path": table for at, table in enumerate(data) if table is not None}
    elif data is not None:
        tables = {"data.path": data}
    if not isinstance(inputs, Mapping | None):
        raise _wrong_type(inputs, 'Give each by name: {"contacts": table}.', place="inputs")
    tables |= {f"inputs.{name}.path": table for name, table in (inputs or {}).items()}
    for path, table in tables.items():
        checked_table(table, path.removesuffix(".path"))
    return [*_parsed(overrides), *_merged(tables, "arguments")]


def _parsed(overrides: Overrides) -> list[Override]:
    if isinstance(overrides, Mapping):
        return _merged(overrides, "overrides")
    texts = [overrides] if isinstance(overrides, str) else overrides
    if not isinstance(texts, Sequence | None) or not all(isinstance(t, str) for t in texts or ()):
        raise _wrong_type(
            overrides,
            'Give a dict such as {"fit.draws": 2000}, or texts such as ["fit.draws=2000"]. '
            "A table goes under `data=`.",
            place="overrides",
        )
    return list(map(parse_override, texts or ()))


def _merged(values: Mapping[str, Any], place: str) -> list[Override]:
    return [
        Override(str(path), _entry(value, place, tuple(str(path).split("."))), is_merged=True)
        for path, value in values.items()
    ]


def _entry(value: Any, place: str, key: Key) -> Entry:
    """A value as if it had been read from YAML: a tree whose leaves are text."""
    if len(key) > MAX_DEPTH:
        raise InputError(f"this is nested more than {MAX_DEPTH} deep.", "Flatten it.", place=place)
    if isinstance(value, pd.DataFrame | pd.Series) and _takes_table(key):
        return Entry(attachment_of(value, f"<{dotted(key).removesuffix('.path')}>"), place, Path())
    if isinstance(value, Mapping | pd.Series):
        names = [_text(name, place, key) for name in value.keys()]  # noqa: SIM118
        if len(set(names)) < len(names):
            raise InputError("a key is given twice.", "Keep one of them.", key=key, place=place)
        items = zip(names, (item for _, item in value.items()), strict=True)
        return Entry({n: _entry(item, place, (*key, n)) for n, item in items}, place, Path())
    if isinstance(value, list | tuple | range | pd.Index | pd.api.extensions.ExtensionArray) or (
        isinstance(value, np.ndarray) and value.ndim
    ):
        return Entry(
            [_entry(item, place, (*key, at)) for at, item in enumerate(value)], place, Path()
        )
    return Entry(None if value is None else _text(value, place, key), place, Path())


def _takes_table(key: Key) -> bool:
    """Whether a key is the path of data, of an input or of labels, also within a scenario or a sweep."""
    parts = dotted(key).split(".")
    is_path = parts[-1] == "path" or (parts[:2] == ["sweep", "grid"] and parts[-2] == "path")
    return is_path and not {"data", "inputs", "dimensions"}.isdisjoint(parts)


def _text(value: Any, place: str, key: Key) -> str:
    if isinstance(value, np.datetime64):
        value = pd.Timestamp(value)
    if isinstance(value, np.generic | np.ndarray):
        value = value.item()
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, datetime) and value is not pd.NaT and value.time() == time():
        return value.date().isoformat()
    if isinstance(value, str | PathLike):
        return unicodedata.normalize("NFC", str(fspath(value)))
    if isinstance(value, Real | date):
        return str(value)
    raise _wrong_type(
        value,
        "Give a number, a date, a text, a list or a dict. A DataFrame can be the `path` of data or of "
        "an input.",
        key=key,
        place=place,
    )


def _wrong_type(value: object, remedy: str, *, place: str, key: Key = ()) -> InputError:
    package, name = type(value).__module__.partition(".")[0], type(value).__name__
    kind = name if package == "builtins" else f"{package}.{name}"
    return InputError(f"this is of the type {kind}.", remedy, key=key, place=place)
