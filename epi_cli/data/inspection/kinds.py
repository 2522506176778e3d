"""Whether a column holds counts, a running total, a level or a share, by the rest of its table."""

import re
from itertools import permutations

import numpy as np

from epi_cli.arrays import Floats, Integers
from epi_cli.data.inspection.choosing import last_values
from epi_cli.data.inspection.columns import (
    holds_numbers,
    numbers_in,
)
from epi_cli.data.inspection.draft import Answer, Draft, Options, Question, setting
from epi_cli.data.periods.reporting_intervals import commonest
from epi_cli.data.series.ambiguity import DAILY_TITLE, ROLLING_TITLE
from epi_cli.data.series.kinds import MOST_FALLS, Kind, is_whole, kind_of
from epi_cli.data.series.summing import RATE_TITLE
from epi_cli.data.tables.table import words_of
from epi_cli.errors import quoted

MOST_EVENTS = 5e6
"""A stratum's usual value is no count of new cases above this, but a concentration or the like."""
_PER_CENT = re.compile(r"%|pct|per.?cent|positiv", re.I)


def largest_stratum(draft: Draft, values: Floats, strata: Integers) -> tuple[Floats, Floats]:
    """Its times, and the sum of its values at each."""
    is_known = ~np.isnan(values)
    rows = is_known & (strata == strata[is_known][0])
    if np.nansum(values) > 0:
        rows = is_known & (strata == np.bincount(strata[is_known], values[is_known]).argmax())
    days, times = np.unique(draft.days[rows], return_inverse=True)
    return days, np.bincount(times, values[rows]).astype(np.float64)


def holds_rates(draft: Draft, title: str, days: Floats, values: Floats) -> bool:
    """Whether even whole numbers are rates or concentrations, which do not add up.

    The titles are those under which a reader would refuse to take the column for counts.
    """
    is_daily_mean = DAILY_TITLE.search(words_of(title)) and np.diff(days).min(initial=7) > 1
    has_samples = draft.request.spec.average_rows and len(draft.days) > 1.5 * len(days)
    is_said = draft.has_rates or has_samples or RATE_TITLE.search(title)
    return bool(is_said or is_daily_mean or np.median(values) > MOST_EVENTS)


def seldom_fall(draft: Draft, values: Floats, strata: Integers) -> bool:
    """Whether the values hardly ever fall within any stratum, as running totals must."""
    order = np.lexsort((draft.days, strata))
    steps = np.diff(values[order])[np.diff(strata[order]) == 0]
    return bool(np.sum(steps < 0) <= 2 * MOST_FALLS * np.sum(steps > 0))


def kind_by_values(
    draft: Draft, title: str, days: Floats, values: Floats, is_measured: bool, may_be_total: bool
) -> Kind:
    if draft.request.spec.reported_on or len(days) < 2:
        return Kind.COUNTS
    gaps = np.diff(days)
    kind = kind_of(values, commonest(gaps) == 1, may_be_total)
    is_rolling = ROLLING_TITLE.search(title) and commonest(gaps) == 1 and not draft.given.interval
    if (is_measured or is_rolling) and kind is not Kind.RUNNING_TOTAL:
        return Kind.LEVEL
    shown = last_values(values, days)
    if kind is None:
        raise Question(
            f"{quoted(title)} hardly ever falls ({shown}), so it may be a running total.",
            [
                Answer(f"A running total of {values[-1]:,.0f}", Options(kind=Kind.RUNNING_TOTAL)),
                Answer(f"New events, {values.sum():,.0f} in all", Options(kind=Kind.COUNTS)),
                Answer("A level, such as the people in hospital", Options(kind=Kind.LEVEL)),
            ],
        )
    is_sampled = np.mean((gaps > 1) & (gaps < 7)) > 0.5 and np.median(values) >= 20
    if kind is Kind.COUNTS and is_sampled and draft.given.interval is None:
        raise Question(
            f"{quoted(title)} has a value every few days ({shown}).",
            [
                Answer(
                    "Each is a level on its day, such as a concentration", Options(kind=Kind.LEVEL)
                ),
                Answer("Each counts the events since the one before", setting(interval="previous")),
            ],
        )
    return kind


def _other_numbers(draft: Draft, column: int, rows: Integers) -> list[Floats]:
    """Some rows of each other column of numbers."""
    some = draft.table.take(rows)
    return [
        numbers_in(some, other, draft)
        for other, title in enumerate(some.header[:60])
        if other != column and some.header.count(title) == 1 and holds_numbers(some, other)
    ]


def is_a_stock(draft: Draft, column: int, values: Floats, strata: Integers) -> bool:
    """Whether a column changes by one smaller column less another, as by admissions and discharges."""
    order = np.lexsort((draft.days, strata))
    follows = np.flatnonzero((np.diff(strata[order]) == 0) & ~np.isnan(np.diff(values[order])))
    follows = follows[:: len(follows) // 200 + 1]
    rows, changes = order[follows + 1], np.diff(values[order])[follows]
    if len(rows) < 8 or draft.request.spec.published or not changes.var():
        return False
    flows = [np.nan_to_num(each) for each in _other_numbers(draft, column, rows)]
    flows = [each for each in flows if each.min() >= 0 and each.sum() < 0.5 * values[rows].sum()]
    # Among many pairs, a few rows fit one by chance.
    unexplained = 0.6 if len(rows) >= 30 else 0.25
    return any(
        np.var(changes - inflow + outflow)
        < unexplained * min(changes.var(), np.var(changes - inflow))
        and abs(np.mean(changes - inflow + outflow)) < 0.5 * inflow.mean()
        for inflow, outflow in permutations(flows, 2)
    )


def is_share(draft: Draft, column: int, title: str, values: Floats) -> bool:
    """Whether fractions cannot pass 1 or 100: by their size, their title, or as two columns' ratio."""
    if is_whole(values) or np.nanmin(values) < 0 or np.nanmax(values) > 100:
        return False
    if np.nanmax(values) <= 1 or _PER_CENT.search(title) or draft.table.find(title) is None:
        return True
    rows = np.flatnonzero(values > 0)[-20:]
    others = _other_numbers(draft, column, rows)
    return any(
        np.allclose(100 * part, values[rows] * whole, rtol=0.02) and np.all(whole > 0)
        for part, whole in permutations(others, 2)
    )
