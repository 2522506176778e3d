"""Data frames as R saves them, written here byte by byte in R's serialisation format."""

import gzip
import struct

import numpy as np
import pytest
from support import read, refused

NA_REAL = struct.unpack(">d", bytes.fromhex("7ff00000000007a2"))[0]
NA_INTEGER = -(2**31)
DAYS = [18333, 18334, 18335]  # From 2020-03-12.


def integers(*values):
    return struct.pack(f">{len(values)}i", *values)


def text(value):
    return integers(0x40009, len(value)) + value.encode()


def vector(kind, length, body, attributes):
    flags = kind | 0x100 * ("class" in attributes) | 0x200 * bool(attributes)
    pairs = b"".join(integers(0x402, 1) + text(name) + value for name, value in attributes.items())
    return integers(flags, length) + body + (pairs + integers(254) if attributes else b"")


def strings(*values):
    return vector(16, len(values), b"".join(map(text, values)), {})


def column(code, values, *classes, **more):
    """`code` is that of `struct`: i for integers, d for doubles, q for integers kept in doubles."""
    attributes = ({"class": strings(*classes)} if classes else {}) | more
    body = struct.pack(f">{len(values)}{code}", *values)
    return vector(13 if code == "i" else 14, len(values), body, attributes)


def named_list(items, **attributes):
    return vector(19, len(items), b"".join(items.values()), {"names": strings(*items)} | attributes)


def frame(**columns):
    rows = column("i", [NA_INTEGER, -3])
    return named_list(columns, **{"class": strings("data.table", "data.frame"), "row.names": rows})


def rds(item):
    return gzip.compress(b"X\n" + integers(2, 0x40300, 0x20300) + item)


COUNTS = column("d", [5, 1200, 7])
EVENINGS = [86400 * day - 3600 for day in DAYS]  # 23:00 UTC of the day before.


@pytest.mark.parametrize(
    ("date", "cases"),
    [
        (column("d", DAYS, "Date"), COUNTS),
        (column("i", DAYS, "IDate", "Date"), column("q", [5, 1200, 7], "integer64")),
        (column("d", EVENINGS, "POSIXct", "POSIXt", tzone=strings("Europe/Rome")), COUNTS),
    ],
    ids=["Date", "IDate and integer64", "POSIXct"],
)
def test_rs_classes_give_the_clean_result(date, cases):
    found = read(rds(frame(date=date, cases=cases)))
    assert (found.times.tolist(), found.series["cases"].tolist()) == ([11, 12, 13], [5, 1200, 7])


def test_a_time_with_no_zone_of_its_own_takes_the_configs():
    content = rds(frame(date=column("d", EVENINGS, "POSIXct", "POSIXt"), cases=COUNTS))
    assert read(content, "data.timezone=Europe/Rome").times.tolist() == [11, 12, 13]


@pytest.mark.parametrize(("code", "absent"), [("d", NA_REAL), ("i", NA_INTEGER), ("q", -(2**63))])
def test_na_is_missing_in_every_kind_of_column(code, absent):
    cases = column(code, [5, absent, 7], *["integer64"] * (code == "q"))
    found = read(rds(frame(date=column("d", DAYS, "Date"), cases=cases)))
    np.testing.assert_array_equal(found.series["cases"], [5, np.nan, 7])


@pytest.mark.parametrize(("code", "absent"), [("d", NA_REAL), ("i", NA_INTEGER)])
def test_an_na_date_in_a_line_list_is_an_undated_case(code, absent):
    content = rds(frame(date=column(code, [DAYS[0], absent, DAYS[0]], "Date"), age=COUNTS))
    assert read(content, "data.line_list=cases").series["cases"].sum() == 2


def test_a_list_of_frames_is_listed_to_choose_from():
    days = column("d", DAYS, "Date")
    content = rds(
        named_list({"contacts": frame(id=COUNTS), "counts": frame(date=days, cases=COUNTS)})
    )
    assert "2 data frames: contacts, counts" in refused(content)
    assert read(content, "data.sheet=counts").series["cases"].tolist() == [5, 1200, 7]
