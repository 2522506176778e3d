"""One epidemic, written in each way that agencies publish it, is read back as the same events."""

from collections import Counter
from datetime import date, timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import SIR_FIT, dataset, periods, write

DAY = timedelta(1)


def epidemic(seed, first, length):
    """Each day's cases in a Reed-Frost epidemic with some from outside."""
    rng, susceptible, cases, found = np.random.default_rng(seed), 20_000, 5, {}
    for day in range(length):
        cases = rng.binomial(susceptible, -np.expm1(-(1.08 * cases + 1) / 20_000))
        susceptible -= cases
        found[first + day * DAY] = int(cases)
    return found


def week_from(weekday):
    def period(day):
        first = day - (day.weekday() - weekday) % 7 * DAY
        return first, first + 6 * DAY

    return period


def month(day):
    first = day.replace(day=1)
    return first, (first + 31 * DAY).replace(day=1) - DAY


def mmwr(sunday):
    """A week belongs to the year of its Wednesday."""
    wednesday = sunday + 3 * DAY
    return wednesday.year, (wednesday.timetuple().tm_yday - 1) // 7 + 1


# For each layout: a day's period, the header and cells of its time, and the keys that it needs.
LAYOUTS = {
    "daily": (lambda day: (day, day), "date", lambda a, b: b, {}),
    "week ending": (week_from(2), "Week ending", lambda a, b: f"{b:%d %b %Y}", {}),
    "week starting": (week_from(0), "week_start", lambda a, b: a, {"time": "week_start"}),
    "dated by start": (week_from(6), "date", lambda a, b: a, {"dated_by": "start"}),
    "both ends": (week_from(4), "from,to", lambda a, b: f"{a},{b}", {"time": ["from", "to"]}),
    "iso": (week_from(0), "week", lambda a, b: f"{a:%G-W%V}", {}),
    "iso columns": (
        week_from(0),
        "Year,Week",
        lambda a, b: f"{a:%G,%V}",
        {"time": ["Year", "Week"], "weeks": "iso"},
    ),
    "mmwr": (week_from(6), "week", lambda a, b: "{}{:02}".format(*mmwr(a)), {"weeks": "mmwr"}),
    "mmwr columns": (
        week_from(6),
        "MMWR year,MMWR week",
        lambda a, b: "{},{}".format(*mmwr(a)),
        {"time": ["MMWR year", "MMWR week"]},
    ),
    "months": (month, "date", lambda a, b: f"{a:%Y-%m}", {}),
    "month names": (month, "year,month", lambda a, b: f"{a:%Y,%B}", {"time": ["year", "month"]}),
    "month ends": (month, "date", lambda a, b: b, {}),
    "month starts": (month, "date", lambda a, b: a, {}),
}


def as_plain(header, rows):
    return [f"{header},cases", *(f"{time},{count}" for time, count in rows)], {}


def as_long(header, rows):
    lines = [
        f"{time},{kind},{count if kind == 'cases' else 1}"
        for time, count in rows
        for kind in ("deaths", "cases")
    ]
    return [f"{header},kind,n", *lines], {"where": {"kind": "cases"}, "series": {"cases": "n"}}


def as_strata(header, rows):
    """By age, newest first, with totals, and with no row where there were no cases."""
    lines = [
        f"{time},{age},{part}"
        for time, count in reversed(rows)
        for age, part in (("young", count // 3), ("old", count - count // 3), ("Total", count))
        if part or time in (rows[0][0], rows[1][0], rows[-1][0])
    ]
    return [f"{header},age,cases", *lines], {"sum_rows": True, "absent": "zero"}


def as_wide(header, rows):
    times, counts = (",".join(map(str, own)) for own in zip(*rows, strict=True))
    return [f"region,{times}", f"North,{counts}", f"South,{counts}"], {"where": {"region": "North"}}


SHAPES = {"plain": as_plain, "long": as_long, "strata": as_strata, "wide": as_wide}
EPIDEMICS = st.builds(
    epidemic,
    st.integers(0, 999),
    st.dates(date(2013, 1, 1), date(2027, 1, 1)),
    st.integers(130, 400),
)


def totals_by(period, cases):
    """The cases of each period that the epidemic's days cover whole."""
    totals = Counter()
    for day, count in cases.items():
        totals[period(day)] += count
    return {(a, b): count for (a, b), count in totals.items() if a in cases and b in cases}


def read_back(lines, keys, totals):
    start, end = min(totals)[0] - DAY, max(totals)[1]
    write("\n".join(lines), "cases.csv")
    config = SIR_FIT | {"time": {"start": start, "end": end}, "data": {"path": "cases.csv"} | keys}
    return {
        (start + (first + 1) * DAY, start + last * DAY): count
        for (first, last), count in periods(dataset(config), "cases").items()
    }


@pytest.mark.parametrize(
    ("layout", "shape"),
    [(layout, shape) for layout in LAYOUTS for shape in ("plain", "long", "strata")]
    + [(layout, "wide") for layout in ("daily", "dated by start", "iso", "months", "month ends")],
)
@settings(max_examples=6)
@given(cases=EPIDEMICS)
def test_a_table_gives_back_the_events_of_each_period(layout, shape, cases):
    period, header, cell, keys = LAYOUTS[layout]
    totals = totals_by(period, cases)
    lines, more = SHAPES[shape](header, [(cell(*own), count) for own, count in totals.items()])
    assert read_back(lines, keys | more, totals) == totals


@pytest.mark.parametrize(
    ("period", "keys"),
    [
        (lambda day: (day, day), {}),
        (week_from(0), {"interval": "week", "weeks": "iso"}),
        (week_from(6), {"interval": "week", "weeks": "mmwr"}),
        (month, {"interval": "month"}),
    ],
)
@settings(max_examples=6)
@given(cases=EPIDEMICS)
def test_a_line_list_gives_back_the_same_events(period, keys, cases):
    totals = totals_by(period, cases)
    days = [day for day in cases if day >= min(totals)[0]]
    lines = ["date", *(str(day) for day in days for _ in range(cases[day]))]
    assert read_back(lines, keys | {"line_list": "cases", "to": max(totals)[1]}, totals) == totals
