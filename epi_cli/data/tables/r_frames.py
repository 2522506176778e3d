"""Reading a data frame that R saved."""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from epi_cli.data.tables.table import Table, as_text, chosen_part
from epi_cli.errors import InputError

_NA_INTEGER64 = np.iinfo(np.int64).min


@dataclass(frozen=True)
class _DataFrame:
    columns: dict[str, Any]


def _values(vector: Any) -> list[Any]:
    """An R vector's elements, with None for NA."""
    elements = vector.tolist() if hasattr(vector, "tolist") else list(vector)
    return [None if isinstance(each, float) and np.isnan(each) else each for each in elements]


def _dates(days: Any, _attributes: Mapping[str, Any]) -> list[Any]:
    """`Date`, and data.table's `IDate`: days since 1970. One beyond the calendar stays a number."""
    epoch = date(1970, 1, 1)
    low, high = (date.min - epoch).days, (date.max - epoch).days
    return [
        epoch + timedelta(day // 1) if day is not None and low <= day <= high else day
        for day in _values(days)
    ]


def _moments(seconds: Any, attributes: Mapping[str, Any]) -> list[datetime | None]:
    """`POSIXct`: seconds since 1970, in the column's own time zone or else in UTC."""
    name = str(next(iter(attributes.get("tzone", ())), ""))
    try:
        zone: Any = ZoneInfo(name) if name else UTC
    except (KeyError, ValueError, OSError):
        zone = UTC
    epoch = datetime(1970, 1, 1, tzinfo=UTC)
    return [
        None if each is None else (epoch + timedelta(seconds=each)).astimezone(zone)
        for each in _values(seconds)
    ]


def _integers64(bits: Any, _attributes: Mapping[str, Any]) -> list[int | None]:
    """bit64's `integer64`, which keeps each integer's bits in a double."""
    integers = np.ascontiguousarray(np.ma.getdata(bits), dtype=np.float64).view(np.int64)
    return [None if each == _NA_INTEGER64 else each for each in integers.tolist()]


def _months(years: Any, _attributes: Mapping[str, Any]) -> list[str | None]:
    """zoo's `yearmon`: the year plus twelfths."""
    months = [None if each is None else round(12 * each) for each in _values(years)]
    return [None if each is None else f"{each // 12}M{each % 12 + 1:02}" for each in months]


_CLASSES = {
    "data.frame": lambda columns, _attributes: _DataFrame(dict(columns)),
    "Date": _dates,
    "POSIXct": _moments,
    "integer64": _integers64,
    "yearmon": _months,
}


def _frames_in(saved: Any, name: str) -> Iterator[tuple[str, _DataFrame]]:
    """The data frames in an object, however deep in lists, named as R would reach them."""
    if isinstance(saved, _DataFrame):
        yield name, saved
    elif isinstance(saved, dict | list):
        items = saved.items() if isinstance(saved, dict) else enumerate(saved, 1)
        for key, item in items:
            yield from _frames_in(item, f"{name}${key}" if name else str(key))


def read_r_frame(content: bytes, path: Path, part: str | None) -> Table:
    """A data frame in an RData or RDS file. A row's "line" is its number in the frame."""
    import rdata

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            parsed = rdata.parser.parse_data(content, extension=path.suffix)
            saved = rdata.conversion.convert(
                parsed, {**rdata.conversion.DEFAULT_CLASS_MAP, **_CLASSES}
            )
            frames = dict(_frames_in(saved, ""))
    except Exception as error:  # A damaged file can fail anywhere in the parser.
        raise InputError(
            f"this is not a file that R saved, or it is damaged ({type(error).__name__}).",
            "Export the table from R with write.csv.",
            place=str(path),
        ) from None
    if not frames:
        raise InputError("the file holds no data frame.", "Save one in it.", place=str(path))
    name = chosen_part(list(frames), part, "data frames", path)
    # A column that is itself a matrix or a table has no one cell for each row.
    columns = {
        str(title): list(map(as_text, _values(column)))
        for title, column in frames[name].columns.items()
        if isinstance(column, list) or getattr(column, "ndim", 0) == 1
    }
    if len({len(cells) for cells in columns.values()}) > 1:
        raise InputError("its columns differ in length.", "Save it again.", place=str(path))
    rows = list(zip(*columns.values(), strict=True))
    return Table.of(str(path), list(columns), rows, note=f"the R data frame {name}".rstrip())
