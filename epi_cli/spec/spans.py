"""A span that follows the data, as `time: {start: first_row - 21, end: last_row + 7}`, or a round."""

import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from datetime import date, timedelta
from typing import Any

from epi_cli.errors import InputError
from epi_cli.spec.document import Entry
from epi_cli.spec.merge import override
from epi_cli.spec.schema.data import DataSpec
from epi_cli.spec.schema.predict import HubSpec
from epi_cli.spec.schema.root import Spec
from epi_cli.spec.timeline import UNITS, Timeline

_ANCHORED = re.compile(r"\s*(first_row|last_row|reference_date)\s*(?:([-+])\s*([0-9]{1,5})\s*)?")

Moments = Mapping[str, date | float]
"""What `first_row`, `last_row` and `reference_date` stand for."""


def anchored_keys(document: Entry) -> dict[str, re.Match[str]]:
    """The keys under `time` that are given by a row of the data or by the reference date."""
    time = document.closest(("time",)).value
    entries = time if isinstance(time, dict) else {}
    texts = {key: entries[key].value for key in ("start", "end") if key in entries}
    matches = {
        key: _ANCHORED.fullmatch(text) for key, text in texts.items() if isinstance(text, str)
    }
    return {key: match for key, match in matches.items() if match}


def with_span(document: Entry, moments: Moments, for_start: Moments | None = None) -> Entry:
    """The document with a date or a number for each anchored key.

    A time that is counted back, as `start` usually is, takes the moments `for_start` if there are any.
    """
    for key, match in anchored_keys(document).items():
        anchors = for_start if for_start and (key == "start" or match[2] == "-") else moments
        entry, moment = document.closest(("time", key)), anchors[match[1]]
        offset = int(f"{match[2]}{match[3]}") if match[2] else 0
        try:
            moved = _moved(moment, offset, unit_of(document))
        except OverflowError:
            raise InputError(
                "this is too far off.", "Bring it closer.", place=entry.place
            ) from None
        document = override(document, f"time.{key}", replace(entry, value=str(moved)))
    return document


def unit_of(document: Entry) -> str:
    """`time.unit`, before the document has been validated."""
    written = document.closest(("time", "unit")).value
    return written if isinstance(written, str) and written in UNITS else "day"


def _moved(moment: date | float, offset: int, unit: str) -> date | float:
    """A moment so many units later. Under years, the end of one is the number of the next."""
    if not isinstance(moment, date):
        return moment + offset
    later = moment + timedelta(Timeline(moment, 0.0, 1.0, unit).after(0.0, offset * UNITS[unit]))
    is_new_year = unit == "year" and (later.month, later.day) == (12, 31)
    return later.year + 1 if is_new_year else later


def with_rows_from(spec: Spec, first: date | float) -> Spec:
    """The keys with `data.from` on this day, in each table that has none."""
    return _with_each_table(
        spec, lambda table: {"first": first if table.first is None else table.first}
    )


def with_rows_to(spec: Spec, last: date) -> Spec:
    """The keys with `data.to` on this day, in each table."""
    return _with_each_table(spec, lambda _table: {"last": last})


def for_round(spec: Spec, due: int | None) -> Spec:
    """The keys with a round's deadline settled, and with `data.known_on` no later than that."""
    assert isinstance(spec.predict.hub, HubSpec)
    hub = spec.predict.hub.model_copy(update={"due": due})
    spec = spec.model_copy(update={"predict": spec.predict.model_copy(update={"hub": hub})})
    deadline = hub.deadline
    assert deadline is not None

    def known_on(table: DataSpec) -> dict[str, Any]:
        if table.known_on is not None and not isinstance(table.known_on, date):
            raise InputError(
                "in a hub's round this must be a date.",
                "Write YYYY-MM-DD.",
                key=("data", "known_on"),
            )
        return {"known_on": min(table.known_on or deadline, deadline)}

    return _with_each_table(spec, known_on)


def _with_each_table(spec: Spec, changes: Callable[[DataSpec], dict[str, Any]]) -> Spec:
    tables = [table.model_copy(update=changes(table)) for table in spec.tables.values()]
    if not tables:
        return spec
    return spec.model_copy(update={"data": tables if isinstance(spec.data, list) else tables[0]})
