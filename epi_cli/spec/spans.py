"""A span that follows the data: `time: {start: first_row - 21, end: last_row + 7}`."""

import re
from collections.abc import Mapping
from dataclasses import replace
from datetime import date, timedelta

from epi_cli.errors import InputError
from epi_cli.spec.document import Entry
from epi_cli.spec.merge import override
from epi_cli.spec.schema.root import Spec

_ANCHORED = re.compile(r"\s*(first_row|last_row)\s*(?:([-+])\s*([0-9]{1,5})\s*)?")

Moments = Mapping[str, date | float]
"""What `first_row` and `last_row` stand for."""


def anchored_keys(document: Entry) -> dict[str, re.Match[str]]:
    """Those of `start` and `end` that are given by a row of the data."""
    time = document.closest(("time",)).value
    entries = time if isinstance(time, dict) else {}
    texts = {key: entries[key].value for key in ("start", "end") if key in entries}
    matches = {
        key: _ANCHORED.fullmatch(text) for key, text in texts.items() if isinstance(text, str)
    }
    return {key: match for key, match in matches.items() if match}


def with_span(document: Entry, moments: Moments) -> Entry:
    """The document with a date or a number for each of those keys."""
    for key, match in anchored_keys(document).items():
        entry, moment = document.closest(("time", key)), moments[match[1]]
        days = int(f"{match[2]}{match[3]}") if match[2] else 0
        try:
            moved = moment + timedelta(days) if isinstance(moment, date) else moment + days
        except OverflowError:
            raise InputError(
                "this is too far off.", "Bring it closer.", place=entry.place
            ) from None
        document = override(document, f"time.{key}", replace(entry, value=str(moved)))
    return document


def from_first_row(spec: Spec, moments: Moments) -> Spec:
    """The keys with `data.from` on the first row, so that the days before it do not count as zeros."""
    tables = [
        table.model_copy(update={"first": moments["first_row"]}) if table.first is None else table
        for table in spec.tables.values()
    ]
    return spec.model_copy(update={"data": tables if isinstance(spec.data, list) else tables[0]})
