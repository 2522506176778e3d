"""Which column is the series; or whether the rows are cases, to be counted."""

import numpy as np

from epi_cli.arrays import Floats, Integers
from epi_cli.data.inspection.columns import determines, groups_of, look_like_tallies, numbers_in
from epi_cli.data.inspection.draft import Answer, Draft, Options, Question, setting
from epi_cli.data.inspection.layout import RECENT_TIMES, Layout, strata_of
from epi_cli.data.series.kinds import is_whole
from epi_cli.errors import InputError, listing
from epi_cli.lazy import pd

SHOWN_VALUES = 4
SERIES = "cases"
"""The name of a series of counts whose column the user has not named."""


def last_values(values: Floats, days: Floats, strata: Integers | None = None) -> str:
    """The latest values of the largest stratum, in words."""
    is_known = ~np.isnan(values)
    if not is_known.any():
        return "no recent value"
    strata = np.zeros(len(values), dtype=np.int64) if strata is None else strata
    largest = np.bincount(strata[is_known], values[is_known]).argmax()
    rows = np.flatnonzero(is_known & (strata == largest))
    rows = rows[np.argsort(days[rows], kind="stable")][-SHOWN_VALUES:]
    return "... " + ", ".join(
        f"{value:.10g}" if value % 1 == 0 else f"{value:.4g}" for value in values[rows]
    )


def choose_column(draft: Draft, layout: Layout) -> int | None:
    """The column of the series, or None for a line list. With several candidates, it asks."""
    table = draft.table
    if not layout.has_key:
        measured = [each for each in layout.candidates if _is_measured(draft, each, layout.labels)]
        if not measured and len(np.unique(draft.days)) < len(table):
            return None
        if not measured:
            raise InputError(
                f"no column of {table.origin} holds numbers that change over time.",
                f"Name the series with --column. The columns are {listing(table.header)}. If each row "
                f"is one case, add --set data.line_list={SERIES}.",
            )
    rows = np.isin(draft.days, np.unique(draft.days)[-RECENT_TIMES:])
    recent, days, strata = table.take(rows), draft.days[rows], strata_of(draft, layout.labels)[rows]
    columns = layout.candidates if layout.has_key else measured
    values = {column: numbers_in(recent, column, draft) for column in columns}
    if layout.has_key:
        values = {
            column: own
            for column, own in values.items()
            if not any(_accumulates(own, other, days, strata) for other in values.values())
        }
    is_plain = layout.has_key or _has_even_rows(draft)
    if len(values) == 1 and is_plain:
        return next(iter(values))
    answers = [
        Answer(
            f"{table.header[column]}: {last_values(values[column], days, strata)}",
            Options(column=table.header[column]),
        )
        for column in sorted(values, key=lambda column: not is_whole(values[column]))
    ]
    if is_plain:
        raise Question(f"{len(answers)} columns of {table.origin} could be the series.", answers)
    raise Question(
        f"each row of {table.origin} may be one case, or may give its numbers in a column.",
        [
            Answer(f"Each of the {len(table):,} rows is one case", setting(line_list=SERIES)),
            *answers,
        ],
    )


def _accumulates(totals: Floats, counts: Floats, days: Floats, strata: Integers) -> bool:
    """Whether one column is the running total of another, and so the same series."""
    order = np.lexsort((days, strata))
    is_telling = (np.diff(strata[order]) == 0) & (counts[order][1:] > 0)
    is_equal = np.diff(totals[order]) == counts[order][1:]
    never_falls = not np.any(counts < 0) or np.mean(counts < 0) < 0.05
    return bool(
        totals is not counts
        and never_falls
        and is_telling.sum() >= 5
        and is_equal[is_telling].mean() > 0.9
    )


def _has_even_rows(draft: Draft) -> bool:
    """Whether the times have much the same number of rows, as no count of cases would."""
    days, sizes = np.unique(draft.days, return_counts=True)
    has_every_period = np.mean(np.diff(days) > 1.5 * np.diff(days).min()) < 0.1
    return bool(sizes.var() < 0.4 * sizes.mean() and (sizes.mean() > 1.5 or has_every_period))


def _is_measured(draft: Draft, column: int, labels: list[int]) -> bool:
    """Whether a column counts or measures something, and is no attribute of a case, such as its age.

    Such a column depends on the time, or on the place.
    """
    values = numbers_in(draft.table, column, draft)
    if look_like_tallies(values):
        return True
    is_known = ~np.isnan(values)
    if is_known.mean() < 0.5:
        return False
    values, days = values[is_known], draft.days[is_known]
    if _has_even_rows(draft):
        return True
    if is_whole(values) and len(np.unique(values)) == len(values):  # An identifier.
        return False
    ranks = np.asarray(pd.Series(values).rank(), np.float64)
    groupings = [groups_of(draft.table.distinct(label)[1][is_known]) for label in labels]
    # An age group follows from the age, and a latitude from the place.
    unrelated = [
        each for each in groupings if not (determines(values, each) or determines(each, values))
    ]
    return any(_explained(ranks, groups) > 0.5 for groups in [groups_of(days), *unrelated])


def _explained(values: Floats, groups: Integers) -> float:
    """The share of the values' variance that lies between groups, less what chance would give."""
    sizes = np.bincount(groups)
    if len(values) < len(sizes) + 10 or not values.var():
        return 0.0
    residuals = values - (np.bincount(groups, values) / sizes)[groups]
    return float(1 - residuals @ residuals / (len(values) - len(sizes)) / values.var())
