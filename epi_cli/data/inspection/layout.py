"""What tells the rows of one time apart: labels, a date of report, or nothing, as in a line list."""

from dataclasses import dataclass

import numpy as np

from epi_cli.arrays import Floats, Integers
from epi_cli.data.inspection.columns import (
    determines,
    groups_of,
    holds_numbers,
    is_part_of_the_date,
    look_like_tallies,
    numbers_in,
    numbers_the_rows,
)
from epi_cli.data.inspection.draft import Draft, TimeColumns
from epi_cli.data.series.repeats import holds_measurements
from epi_cli.data.series.reports.additions import MAX_EARLY_SHARE

MOST_REPEATS = 0.02
"""The share of a full table's rows that may repeat another's time and labels, by mistake."""
LEAST_FILL = 0.5
"""A full table has a row for this share of all pairs of a time and a stratum."""
RECENT_TIMES = 40


@dataclass(frozen=True)
class Layout:
    labels: list[int]
    """The columns that tell the rows of a time apart, as far as any do."""
    report: TimeColumns | None
    """The column of each row's date of report or release, if that is needed too."""
    has_key: bool
    """Whether the time, the labels and that date make each row unique."""
    candidates: list[int]
    """The columns that could be the series, beginning with any that the user has named."""


def find_layout(draft: Draft, chosen: list[int]) -> Layout:
    """`chosen` are the columns that the user has named as the series."""
    table = draft.table
    timed = {
        *draft.request.spec.time_columns,
        *(t for other in draft.other_times for t in other.titles),
    }
    columns = [
        position
        for position, title in enumerate(table.header)
        if title and title not in timed and table.header.count(title) == 1
        if len(table.distinct(position)[0]) > 1 and position not in chosen
    ]
    numeric = [column for column in columns if holds_numbers(table, column)]
    texts = [column for column in columns if column not in numeric]
    texts = [column for column in texts if len(table.distinct(column)[0]) <= len(table) / 2]
    report = _date_of_report(draft)
    is_repeated = _repeats(draft.days) > 0
    codes = [
        column
        for column in (numeric if is_repeated else [])
        if not holds_measurements(table, column, draft.days)
        and not (report and determines(report.days - draft.days, table.distinct(column)[1]))
    ]

    for second in [None, report] if report else [None]:
        times = groups_of(draft.days, second.days) if second else groups_of(draft.days)
        labels = _labels(draft, times, texts, codes)
        strata = strata_of(draft, labels)
        candidates = chosen + _candidates(draft, numeric, strata, report)
        repeats = _repeats(groups_of(times, strata)) / len(table)
        pairs = len(np.unique(draft.days)) * (strata.max() + 1)
        is_full = groups_of(draft.days, strata).max() + 1 >= LEAST_FILL * pairs
        if repeats > MOST_REPEATS * is_full or not candidates:
            continue
        # Enough attributes tell the cases of a line list apart too, but they leave most pairs empty.
        tallies = (look_like_tallies(numbers_in(table, each, draft)) for each in candidates)
        if is_full or chosen or any(tallies):
            return Layout(labels, second, True, candidates)
    labels = [column for column in texts if _is_in_most_times(draft, column)]
    one_stratum = np.zeros(len(table), dtype=np.int64)
    return Layout(labels, report, False, chosen or _candidates(draft, numeric, one_stratum, report))


def strata_of(draft: Draft, labels: list[int]) -> Integers:
    """A number for each row, which is the same for rows with the same labels."""
    codes = [draft.table.distinct(label)[1] for label in labels]
    return groups_of(np.zeros(len(draft.table)), *codes)


def _repeats(groups: Floats | Integers) -> int:
    return len(groups) - int(groups_of(groups).max()) - 1


def _labels(draft: Draft, times: Integers, texts: list[int], codes: list[int]) -> list[int]:
    """As few columns as tell the most rows apart. Numbers serve only where text does not."""

    def repeats(labels: list[int]) -> int:
        return _repeats(groups_of(times, strata_of(draft, labels)))

    labels, groups = list[int](), times
    for pool in texts, codes:
        while pool and _repeats(groups) > (MOST_REPEATS * len(groups) if pool is codes else 0):
            splits = {each: groups_of(groups, draft.table.distinct(each)[1]) for each in pool}
            lengths = {each: _length_of_cells(draft, each) * (pool is texts) for each in pool}
            best = max(pool, key=lambda each: (splits[each].max(), lengths[each]))
            if splits[best].max() == groups.max():
                break
            labels, groups = [*labels, best], splits[best]
    for label in labels[::-1]:
        others = [other for other in labels if other != label]
        if repeats(others) == _repeats(groups):
            labels = others
    return labels


def _length_of_cells(draft: Draft, column: int) -> float:
    """Of a place's name and its code, the name is the longer."""
    return float(np.median([len(cell) for cell in draft.table.distinct(column)[0][:50]]))


def _is_in_most_times(draft: Draft, column: int) -> bool:
    """Whether each time has several of a column's labels, as it would have several sites."""
    pairs = groups_of(draft.days, draft.table.distinct(column)[1]).max() + 1
    return bool(pairs > 1.2 * len(np.unique(draft.days)))


def _date_of_report(draft: Draft) -> TimeColumns | None:
    """A second date that nearly every row has, never before the first. Of several, the latest."""
    reports = []
    for other in draft.other_times:
        if other.titles == [draft.given.published]:
            return other
        delays = other.days - draft.days
        is_later = np.mean(delays >= -6 * (other.spacing == 7)) >= 1 - MAX_EARLY_SHARE
        is_own = len(other.titles) == 1 and not determines(draft.days, np.nan_to_num(other.days))
        # A date that the newest cases lack is that of a later event, such as discharge.
        is_there = np.isnan(delays[draft.days >= np.quantile(draft.days, 0.95)]).mean() < 0.1
        if is_later and is_own and is_there and np.nanmedian(delays) < 3650:
            reports.append(other)
    return max(reports, key=lambda other: np.nanmean(other.days), default=None)


def _candidates(
    draft: Draft, numeric: list[int], strata: Integers, report: TimeColumns | None
) -> list[int]:
    """The numbers that change within a stratum, less parts of dates, delays and rows' numbers."""
    table, found = draft.table, []
    some = np.isin(draft.days, np.unique(draft.days)[-RECENT_TIMES:])
    recent = table.take(some)
    for column in numeric:
        codes = table.distinct(column)[1]
        if determines(strata, codes) or (report and determines(report.days - draft.days, codes)):
            continue
        if determines(draft.days, codes) and is_part_of_the_date(
            numbers_in(recent, column, draft), draft.days[some]
        ):
            continue
        found.append(column)
    return [column for column in found if not numbers_the_rows(table, column)] or (
        [] if _repeats(groups_of(draft.days, strata)) else found
    )
