"""The keys under `data` that follow from the kind of series that the chosen column is."""

import re
from dataclasses import dataclass

import numpy as np

from epi_cli.arrays import Floats, Integers
from epi_cli.data.inspection.choosing import SERIES
from epi_cli.data.inspection.columns import (
    numbers_in,
    sample_of,
)
from epi_cli.data.inspection.draft import Draft
from epi_cli.data.inspection.kinds import (
    holds_rates,
    is_a_stock,
    is_share,
    kind_by_values,
    largest_stratum,
    seldom_fall,
)
from epi_cli.data.series.ambiguity import FEWEST_ONES
from epi_cli.data.series.expressions import Formulas, compute
from epi_cli.data.series.kinds import Kind, is_whole, restarts
from epi_cli.data.tables.numbers import Bounds, as_range
from epi_cli.errors import InputError, listing, quoted
from epi_cli.spec.fields import RESERVED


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
    days, largest = largest_stratum(draft, values, strata)
    below_limit = _cells_below_a_limit(draft, columns[0]) if is_column else []

    kind = draft.options.kind or (Kind.COUNTS if has_diff else None)
    if has_signs or (kind is None and is_share(draft, columns[0], text, values)):
        kind = Kind.SHARE
    if kind is None and is_whole(values) and is_a_stock(draft, columns[0], values, strata):
        kind = Kind.LEVEL
    is_measured = bool(below_limit) or holds_rates(draft, text, days, largest)
    kind = kind or kind_by_values(
        draft, text, days, largest, is_measured, seldom_fall(draft, values, strata)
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
        _settle_level(draft, series, values, below_limit)
    return series


def identifier(title: str, otherwise: str, taken: tuple[str, ...] = ()) -> str:
    """A title as a name that a config can have."""
    name = re.sub(r"\W+", "_", title).strip("_")[:60]
    if not re.match(r"[^\W\d]", name):
        name = f"{otherwise}_{name}".rstrip("_")
    return f"{name}_" if name in (*RESERVED, *taken) else name


def _in_a_formula(title: str) -> str:
    return title if re.fullmatch(r"[^\W\d]\w*", title) and title != "pi" else f"`{title}`"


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


def _settle_level(draft: Draft, series: Series, values: Floats, below_limit: list[str]) -> None:
    """A measured level is never exactly 0, but too small to detect or to print."""
    if np.any(values < 0) or not np.any(values > 0):
        raise InputError(
            f"{series.name} has negative values, or none above 0, so it has no growth to follow.",
            "Choose a count, a level or a share. List any code for an unknown value under data.missing.",
        )
    codes = [*below_limit, *["0"] * bool(np.any(values == 0) and not series.is_whole)]
    if codes and not series.is_pooled:
        least = np.min(values[values > 0])
        draft.choose(
            f"{listing(map(quoted, codes))} stands for a value below the least one measured, {least:g}",
            read_as=dict.fromkeys(codes, f"<{least:g}"),
        )
    gaps = np.diff(np.unique(draft.days))
    if np.mean(gaps == 7) > 0.8:
        draft.choose(
            "Each value holds on its own date", interval={series.name: "week"}, dated_by="end"
        )
