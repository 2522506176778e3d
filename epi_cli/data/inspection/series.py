"""What kind of series the chosen column is, and the keys that follow from that."""

import re
from dataclasses import dataclass
from itertools import permutations

import numpy as np

from epi_cli.arrays import Floats, Integers
from epi_cli.data.inspection.choosing import SERIES, last_values
from epi_cli.data.inspection.columns import (
    groups_of,
    holds_numbers,
    look_like_tallies,
    numbers_in,
    sample_of,
)
from epi_cli.data.inspection.draft import Answer, Draft, Options, Question, setting
from epi_cli.data.inspection.layout import strata_of
from epi_cli.data.periods.reporting_intervals import commonest
from epi_cli.data.periods.spacing import evidence_of_accumulation
from epi_cli.data.series.ambiguity import DAILY_TITLE, FEWEST_ONES, ROLLING_TITLE, STRONG_EVIDENCE
from epi_cli.data.series.expressions import Formulas, compute
from epi_cli.data.series.kinds import MOST_FALLS, Kind, is_whole, kind_of, restarts
from epi_cli.data.series.summing import RATE_TITLE
from epi_cli.data.tables.numbers import Bounds, as_range
from epi_cli.data.tables.table import words_of
from epi_cli.errors import InputError, listing, quoted
from epi_cli.spec.fields import RESERVED

MOST_EVENTS = 5e6
"""A stratum's usual value is no count of new cases above this, but a concentration or the like."""
_PER_CENT = re.compile(r"%|pct|per.?cent|positiv", re.I)


@dataclass(frozen=True)
class Series:
    name: str
    kind: Kind
    is_whole: bool = True
    """Whether it is a number of people or events, which adds up over strata."""
    is_pooled: bool = False
    """Whether it is a formula of such numbers, which are added up first."""
    ceiling: int | None = None
    """For a share: 1, or 100."""

    @property
    def counts_events(self) -> bool:
        return self.kind in (Kind.COUNTS, Kind.RUNNING_TOTAL)


def settle_series(
    draft: Draft,
    name: str | None,
    formula: str | None,
    columns: list[int],
    values: Floats,
    strata: Integers,
) -> Series:
    """Add the series to the draft. `values` are those of the first of the `columns` that it reads."""
    table, title = draft.table, draft.table.header[columns[0]]
    if np.isnan(values).all():
        raise InputError(
            f"{quoted(title)} has no value in the rows that are used.", "Choose another."
        )
    is_column = formula is None or table.find(formula) is not None
    text = title if is_column else str(formula)
    formulas = Formulas({SERIES: text}, table)
    has_diff = any(call.function == "diff" for call in formulas.calls(SERIES))
    has_signs = is_column and any(cell.endswith("%") for cell in sample_of(table, columns[0]))
    is_pooled = not is_column and is_whole(values)
    if not (is_column or has_diff):
        read = {each: numbers_in(table, table.position(each), draft) for each in formulas.columns}
        values = compute(formulas.trees[SERIES], {k: Bounds(v, v) for k, v in read.items()}).low
        values = np.where(np.isfinite(values), values, np.nan)
    days, largest = _largest_stratum(draft, values, strata)
    below_limit = _cells_below_a_limit(draft, columns[0]) if is_column else []

    kind = draft.options.kind or (Kind.COUNTS if has_diff else None)
    if has_signs or (kind is None and _is_share(draft, columns[0], text, values)):
        kind = Kind.SHARE
    if kind is None and is_whole(values) and _is_a_stock(draft, columns[0], values, strata):
        kind = Kind.LEVEL
    is_measured = bool(below_limit) or _is_measured(draft, text, days, largest)
    kind = kind or _kind(
        draft, text, days, largest, is_measured, _seldom_fall(draft, values, strata)
    )
    is_counted = kind in (Kind.COUNTS, Kind.RUNNING_TOTAL)
    if is_counted and not (is_whole(values) or has_diff):
        raise InputError(
            f"{quoted(text)} does not hold whole numbers, so it is a rate or an average.",
            "Name a column of counts, or leave out --kind.",
        )
    ceiling = 1 if has_signs or np.nanmax(values) <= 1 else 100
    series = Series(
        name=name or (SERIES if is_counted else identifier(title, "series")),
        kind=kind,
        is_whole=is_counted or (kind is Kind.LEVEL and is_whole(values) and not is_measured),
        is_pooled=is_pooled,
        ceiling=ceiling if kind is Kind.SHARE else None,
    )
    term = _in_a_formula(title) if is_column else f"({text})"
    if kind is Kind.RUNNING_TOTAL and restarts(largest):
        text = f"ifelse({term} < 0.2 * lag({term}), {term}, diff({term}))"
    elif kind is Kind.RUNNING_TOTAL:
        text = f"diff({term})"
    elif has_signs:
        text = f"{term} / 100"
    draft.choose(
        _in_words(series, title if is_column else str(formula)), series={series.name: text}
    )
    if is_counted:
        _settle_negatives(draft, series, values, has_diff)
        if (
            kind is Kind.COUNTS
            and is_column
            and _blanks_are_zeros(draft, columns[0], values, strata)
        ):
            draft.choose(
                "The counts are small but never 0, so a blank cell means none", read_as={"": 0}
            )
    else:
        _settle_level(draft, series, values / (100 if has_signs else 1), below_limit, has_signs)
    return series


def identifier(title: str, otherwise: str, taken: tuple[str, ...] = ()) -> str:
    """A title as a name that a config can have."""
    name = re.sub(r"\W+", "_", title).strip("_")[:60]
    if not re.match(r"[^\W\d]", name):
        name = f"{otherwise}_{name}".rstrip("_")
    return f"{name}_" if name in (*RESERVED, *taken) else name


def _in_a_formula(title: str) -> str:
    return title if re.fullmatch(r"[^\W\d]\w*", title) and title != "pi" else f"`{title}`"


def _largest_stratum(draft: Draft, values: Floats, strata: Integers) -> tuple[Floats, Floats]:
    """Its times, and the sum of its values at each."""
    is_known = ~np.isnan(values)
    rows = is_known & (strata == strata[is_known][0])
    if np.nansum(values) > 0:
        rows = is_known & (strata == np.bincount(strata[is_known], values[is_known]).argmax())
    days, times = np.unique(draft.days[rows], return_inverse=True)
    return days, np.bincount(times, values[rows]).astype(np.float64)


def _is_measured(draft: Draft, title: str, days: Floats, values: Floats) -> bool:
    """Whether even whole numbers are rates or concentrations, which do not add up.

    The titles are those under which a reader would refuse to take the column for counts.
    """
    is_daily_mean = DAILY_TITLE.search(words_of(title)) and np.diff(days).min(initial=7) > 1
    has_samples = draft.request.spec.average_rows and len(draft.days) > 1.5 * len(days)
    is_said = draft.has_rates or has_samples or RATE_TITLE.search(title)
    return bool(is_said or is_daily_mean or np.median(values) > MOST_EVENTS)


def _seldom_fall(draft: Draft, values: Floats, strata: Integers) -> bool:
    """Whether the values hardly ever fall within any stratum, as running totals must."""
    order = np.lexsort((draft.days, strata))
    steps = np.diff(values[order])[np.diff(strata[order]) == 0]
    return bool(np.sum(steps < 0) <= 2 * MOST_FALLS * np.sum(steps > 0))


def _kind(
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


def _is_a_stock(draft: Draft, column: int, values: Floats, strata: Integers) -> bool:
    """Whether a column changes by one smaller column less another, as by admissions and discharges."""
    order = np.lexsort((draft.days, strata))
    follows = np.flatnonzero((np.diff(strata[order]) == 0) & ~np.isnan(np.diff(values[order])))
    follows = follows[:: len(follows) // 200 + 1]
    rows, changes = order[follows + 1], np.diff(values[order])[follows]
    if len(rows) < 8 or draft.request.spec.published or not changes.var():
        return False
    flows = [np.nan_to_num(each) for each in _other_numbers(draft, column, rows)]
    flows = [each for each in flows if each.min() >= 0 and each.sum() < 0.5 * values[rows].sum()]
    unexplained = (
        0.6 if len(rows) >= 30 else 0.25
    )  # Among many pairs, a few rows fit one by chance.
    return any(
        np.var(changes - inflow + outflow)
        < unexplained * min(changes.var(), np.var(changes - inflow))
        and abs(np.mean(changes - inflow + outflow)) < 0.5 * inflow.mean()
        for inflow, outflow in permutations(flows, 2)
    )


def _is_share(draft: Draft, column: int, title: str, values: Floats) -> bool:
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


def _in_words(series: Series, title: str) -> str:
    meanings = {
        Kind.COUNTS: "counts the new events in each period. If it is a level, such as the people in "
        "hospital, add --kind level",
        Kind.RUNNING_TOTAL: "is a running total, so the counts are its differences. If it is not, add "
        "--kind counts or --kind level",
        Kind.LEVEL: "is a level, such as the people in hospital, a rate or a concentration, and is not "
        "added up over time" + ". If it counts new events, add --kind counts" * series.is_whole,
        Kind.SHARE: f"is a share, which cannot pass {series.ceiling}. If it can, add --kind level",
    }
    return f"{quoted(title)} {meanings[series.kind]}"


def _settle_negatives(draft: Draft, series: Series, values: Floats, has_diff: bool) -> None:
    """A running total may fall in any later release, so its repair is always there."""
    if series.kind is Kind.RUNNING_TOTAL or has_diff:
        draft.choose("Where the total falls, the count is unknown", repair="missing")
    elif np.any(values < 0) and not draft.request.spec.reported_on:
        times = np.unique(draft.days, return_inverse=True)[1]
        if len(values) > times.max() + 1 and not draft.options.by:
            draft.choose(
                "Negative counts are corrections, and are added in", repair="carry_forward"
            )
        else:
            draft.choose("Negative counts are taken as unknown", repair="missing")


def _blanks_are_zeros(draft: Draft, column: int, values: Floats, strata: Integers) -> bool:
    cells, codes = draft.table.distinct(column)
    if "" not in cells or np.any(values == 0) or np.sum(values == 1) < FEWEST_ONES:
        return False
    is_blank = codes == cells.index("")
    beside = values[np.isin(strata, strata[is_blank]) & ~np.isnan(values)]
    return bool(is_blank.sum() > 2 and beside.size and np.quantile(beside, 0.25) <= 3)


def _cells_below_a_limit(draft: Draft, column: int) -> list[str]:
    """Cells such as `<LOD`, which do not give the limit."""
    cells = draft.table.distinct(column)[0]
    return [
        cell
        for cell in cells
        if cell.startswith("<") and not (as_range(cell) or as_range(cell, ","))
    ]


def _settle_level(
    draft: Draft, series: Series, values: Floats, below_limit: list[str], has_signs: bool
) -> None:
    """A measured level is never exactly 0, but too small to detect or to print."""
    if np.any(values < 0) or not np.any(values > 0):
        raise InputError(
            f"{series.name} has negative values, or none above 0, so it has no growth to follow.",
            "Choose a count, a level or a share. List any code for an unknown value under data.missing.",
        )
    codes = [*below_limit, *["0"] * bool(np.any(values == 0) and not series.is_whole)]
    if codes and not series.is_pooled:
        least = np.min(values[values > 0]) * (100 if has_signs else 1)
        draft.choose(
            f"{listing(map(quoted, codes))} stands for a value below the least one measured, {least:g}",
            read_as=dict.fromkeys(codes, f"<{least:g}"),
        )
    gaps = np.diff(np.unique(draft.days))
    if np.mean(gaps == 7) > 0.8:
        draft.choose(
            "Each value holds on its own date", interval={series.name: "week"}, dated_by="end"
        )


def settle_absent_rows(draft: Draft, labels: list[int], values: Floats, series: Series) -> None:
    """Say what it means that a time or a stratum has no row, if any has none."""
    spec, (days, times) = draft.request.spec, np.unique(draft.days, return_inverse=True)
    if spec.reported_on or spec.interval == "previous" or len(days) < 2:
        return
    strata, gaps = strata_of(draft, labels), np.diff(days)
    lacks_strata = groups_of(strata, times).max() + 1 < (strata.max() + 1) * len(days)
    if not series.counts_events:
        if lacks_strata and (spec.sum_rows or spec.by or draft.options.by):
            absent = (
                "missing"
                if _lacks_large_parts(strata, times, values) or not series.is_whole
                else "zero"
            )
            draft.choose(f"A stratum with no row counts as {absent}", absent=absent)
        return
    if lacks_strata and _lacks_large_parts(strata, times, values):
        draft.choose("Where a large stratum has no row, the count is unknown", absent="missing")
        return
    if lacks_strata or (spec.sum_rows and not labels and look_like_tallies(values)):
        draft.choose("A stratum with no row had no events", absent="zero")
        return
    is_gap = gaps > 1.5 * gaps.min()
    if series.kind is Kind.RUNNING_TOTAL or not is_gap.any():
        return
    sums = np.bincount(times, np.nan_to_num(values)).astype(np.float64)
    beside = np.maximum(sums[:-1], sums[1:])[is_gap]
    if not np.any(values == 0) and np.median(beside) < 8:
        draft.choose(
            "The counts are small but never 0, so a period with no row had none", absent="zero"
        )
    elif (
        commonest(gaps) == 1
        and np.median(gaps[is_gap]) < 7
        and (evidence_of_accumulation(days, sums, 1.0) > STRONG_EVIDENCE)
    ):
        draft.choose(
            "A day with no row had no reports, and the next makes up for it", absent="zero"
        )


def _lacks_large_parts(strata: Integers, times: Integers, values: Floats) -> bool:
    """Whether some stratum, once it has begun, often lacks a row where its count cannot have been 0."""
    counts = np.maximum(np.nan_to_num(values), 0)
    shares, sums = np.bincount(strata, counts) / max(counts.sum(), 1), np.bincount(times, counts)
    every_time = np.arange(len(sums))
    for stratum in np.flatnonzero(shares >= 0.02):
        present = times[strata == stratum]
        is_lacking = ~np.isin(every_time, present) & (every_time > present.min())
        if np.sum(shares[stratum] * sums[is_lacking] >= 15) > 0.1 * is_lacking.sum():
            return True
    return False
