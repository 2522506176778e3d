"""What to do with each column of labels: take its total, add it up, forecast each label, or ask."""

import re

import numpy as np

from epi_cli.arrays import Floats, Integers
from epi_cli.data.inspection.choosing import last_values
from epi_cli.data.inspection.columns import (
    determines,
    groups_of,
    holds_numbers,
    look_like_tallies,
    numbers_in,
    sample_of,
)
from epi_cli.data.inspection.draft import Answer, Draft, Options, Question, only_rows_with, setting
from epi_cli.data.inspection.layout import Layout, strata_of
from epi_cli.data.inspection.series import Series
from epi_cli.data.inspection.totals import (
    hides_totals,
    label_of_mean,
    label_of_total,
    sums_by_label,
)
from epi_cli.data.series.absent import LEAST_ABRUPT_COUNT
from epi_cli.data.series.kinds import is_running_total, is_whole
from epi_cli.data.series.repeats import MEASURE_TITLES
from epi_cli.data.series.rows import TOTAL_WORDS
from epi_cli.data.series.totals import (
    ALL_LABEL,
    equal_wholes,
    total_rows,
)
from epi_cli.data.strata.labels import in_natural_order
from epi_cli.data.tables.ages import ages_of
from epi_cli.data.tables.numbers import is_missing
from epi_cli.data.tables.table import loosely
from epi_cli.errors import InputError, listing, quoted

MOST_ANSWERS = 12
MOST_STRATA = 200
PERIODS_TO_END = 3
_NATION = re.compile(rf"{ALL_LABEL.pattern}|na[tcz]ion(al|wide)\w*")
_YEAR = re.compile(r"(?<!\d)(19|20)\d\d(?!\d)")


def _are_alike(codes: Integers, values: Floats) -> bool:
    """Whether the values are whole numbers for every label, or for none."""
    return len({is_whole(values[codes == code]) for code in np.unique(codes[values > 0])}) == 1


def names_unlike_things(draft: Draft, label: int, values: Floats, is_long: bool) -> bool:
    """Whether labels may name different measures, such as cases and deaths, and not parts of one.

    A table `is_long` if it has one column of values. Any other has a column for each measure.
    """
    cells, codes = draft.table.distinct(label)
    if sum(ages_of(cell) is not None and not cell.isdigit() for cell in cells) > len(cells) / 2:
        return False
    is_dated = all(_YEAR.search(cell) for cell in cells)
    if is_dated or re.search(MEASURE_TITLES, loosely(draft.table.header[label])):
        return True
    if len(cells) > 100:
        return False
    if not _are_alike(codes, values):
        return True
    sums = sums_by_label(draft, label, values)
    sizes = np.sort(sums.sum(axis=1))
    are_running = {is_running_total(row, False) for row in sums if np.sum(np.diff(row) != 0) >= 20}
    is_lopsided = len(cells) <= MOST_ANSWERS and sizes[-1] > 5 * sizes[:-1].sum() > 100
    return {True, False} <= are_running or bool(is_long and is_lopsided)


def _about_a_label(
    draft: Draft,
    label: int,
    values: Floats,
    problem: str,
    others: list[Answer],
    are_series: bool = False,
) -> Question:
    """A question with an answer for each of the largest labels, and then the `others`.

    If the labels `are_series`, the chosen one gives the series its name.
    """
    title, (cells, codes) = draft.table.header[label], draft.table.distinct(label)
    largest = np.argsort(-np.bincount(codes, np.nan_to_num(values)), kind="stable")[:MOST_ANSWERS]
    answers = []
    for code in largest:
        rows = codes == code
        days, times = np.unique(draft.days[rows], return_inverse=True)
        greatest = np.full(len(days), np.nan)
        np.fmax.at(greatest, times, values[rows])
        where = only_rows_with(title, cells[code], draft.given)
        if are_series and cells[code] and draft.table.find(cells[code]) is None:
            where = Options(column=cells[code]) if not holds_numbers(draft.table, label) else where
        answers.append(Answer(f"Only {quoted(cells[code])}: {last_values(greatest, days)}", where))
    more = (
        f"There are {len(cells) - len(largest)} more labels." if len(cells) > len(largest) else ""
    )
    return Question(problem, [*answers, *others], more)


def narrow_down(
    draft: Draft, layout: Layout, column: int, by: int | None, values: Floats
) -> tuple[list[int], Floats]:
    """Keep the rows of totals, and ask about labels that may be no parts of a whole.

    Return the labels that still tell rows apart, and the values of the rows that are left.
    """
    given, left = draft.given, []
    if layout.labels and is_whole(values) and not given.sum_rows:
        values = _one_breakdown(draft, by, values)
    listed = {draft.table.position(title) for title in given.where}
    for label in layout.labels:
        cells, codes = draft.table.distinct(label)
        if len(cells) < 2:
            continue
        if label == by and is_whole(values):
            _overall_label(draft, column, label, values)  # It may show the values to be rates.
        is_by = by is not None and determines(codes, draft.table.distinct(by)[1])
        if is_by or label in listed or given.sum_rows or given.average_rows:
            left.append(label)
            continue
        total, title = _overall_label(draft, column, label, values), draft.table.header[label]
        if total is not None:
            draft.choose(
                f"Only the rows with {quoted(cells[total])} in {quoted(title)} are used, since they "
                f"stand for its {len(cells) - 1} other labels together",
                where={title: cells[total]},
            )
            draft.keep(codes == total)
            values = values[codes == total]
        elif names_unlike_things(draft, label, values, not layout.candidates[1:]):
            can_add = is_whole(values) and not all(map(_YEAR.search, cells))
            parts = [Answer("Their sum", setting(sum_rows=True))] * can_add
            problem = f"the labels in {quoted(title)} may name different things, or parts of one."
            is_only_column = not (draft.options.column or given.series or layout.candidates[1:])
            raise _about_a_label(draft, label, values, problem, parts, is_only_column)
        else:
            left.append(label)
    return [label for label in left if len(draft.table.distinct(label)[0]) > 1], values


def _one_breakdown(draft: Draft, by: int | None, values: Floats) -> Floats:
    """Of breakdowns stacked in one table, as by age and by sex, keep the one with the fewest rows."""
    for column, title in enumerate(draft.table.header):
        cells, codes = draft.table.distinct(column)
        if not 1 < len(cells) <= MOST_ANSWERS or column == by or title in draft.given.where:
            continue
        sizes = np.bincount(codes)
        wholes = equal_wholes(sums_by_label(draft, column, values))
        if len(wholes) > 1 and sizes.max() > len(np.unique(draft.days)):
            chosen = min(wholes, key=lambda code: sizes[code])
            draft.choose(
                f"Only the rows with {quoted(cells[chosen])} in {quoted(title)} are used, since its "
                "other labels divide up the same people",
                where={title: cells[chosen]},
            )
            draft.keep(codes == chosen)
            values = values[codes == chosen]
    return values


def _overall_label(draft: Draft, column: int, label: int, values: Floats) -> int | None:
    """The label that stands for all: the sum of the others, or for rates their weighted mean."""
    cells, sums = draft.table.distinct(label)[0], sums_by_label(draft, label, values)
    if (overall := label_of_total(sums)) is not None:
        return overall
    are_fractions = not is_whole(values)
    if are_fractions and (overall := _total_of_counts_beside(draft, column, label)) is not None:
        return overall
    # A few rows cannot show a mean, but some labels say that they are of all.
    is_between = np.mean((sums >= sums.min(axis=0)) & (sums < sums.max(axis=0)), axis=1) > 0.7
    named = [
        code
        for code, cell in enumerate(cells)
        if loosely(cell) in TOTAL_WORDS
        or ages_of(cell) == (0, np.inf)
        or (are_fractions and is_between[code] and _NATION.fullmatch(loosely(cell)))
    ]
    overall = named[0] if len(named) == 1 else label_of_mean(sums)
    if overall is not None and sums[overall].sum() < sums.sum(axis=1).max():
        draft.has_rates = True
    return overall


def _total_of_counts_beside(draft: Draft, column: int, label: int) -> int | None:
    """Rates do not add up, but a column of counts beside them shows which label is the total."""
    table = draft.table
    for other, title in enumerate(table.header):
        if (
            other in (column, label)
            or table.header.count(title) > 1
            or not holds_numbers(table, other)
        ):
            continue
        if all(map(str.isdecimal, sample_of(table, other))):
            sums = sums_by_label(draft, label, numbers_in(table, other, draft))
            if (total := label_of_total(sums)) is not None:
                return total
    return None


def combine_strata(
    draft: Draft, labels: list[int], by: int | None, values: Floats, series: Series
) -> None:
    """Make one value of the rows that still share a time, and a label of `by`."""
    table, spec = draft.table, draft.request.spec
    kept_apart = strata_of(draft, [] if by is None else [by])
    labels = [label for label in labels if not determines(kept_apart, table.distinct(label)[1])]
    groups = groups_of(draft.days, kept_apart)
    if spec.reported_on:
        groups = groups_of(groups, table.distinct(spec.reported_on)[1])
    if groups.max() + 1 == len(table) or spec.sum_rows or spec.average_rows:
        return
    average = Answer("The mean of each time's rows", setting(average_rows=True))
    adds_up = series.is_whole or series.is_pooled
    if labels and not adds_up:
        problem = f"the values for the labels in {quoted(table.header[labels[0]])} do not add up."
        can_pool = by is None and len(table.distinct(labels[0])[0]) <= MOST_STRATA
        each = [Answer("Each of them", Options(by=table.header[labels[0]]))] * can_pool
        raise _about_a_label(draft, labels[0], values, problem, [*each, average])
    if labels:
        _add_up(draft, labels, values)
    elif determines(groups, np.nan_to_num(values, nan=-1)) and not look_like_tallies(values):
        draft.choose("Rows that repeat a time and its value count once", average_rows=True)
    elif not adds_up:
        draft.choose("The samples of each time are averaged", average_rows=True)
    elif look_like_tallies(values) or spec.reported_on:
        draft.choose("The rows of each time are added up", sum_rows=True)
    else:
        raise Question(
            f"{len(table) - groups.max() - 1:,} rows of {table.origin} share their time with another, "
            "and no label tells them apart.",
            [Answer("The sum of each time's rows", setting(sum_rows=True)), average],
            "If later rows correct earlier ones, remove the earlier from the file.",
        )


def _add_up(draft: Draft, labels: list[int], values: Floats) -> None:
    parts = []
    for label in labels:
        title, cells = draft.table.header[label], draft.table.distinct(label)[0]
        sums = sums_by_label(draft, label, values)
        if title not in draft.given.where and hides_totals(sums):
            problem = f"some labels in {quoted(title)} are totals of others, but not exact ones."
            raise _about_a_label(draft, label, values, problem, [])
        _ask_about_ended(draft, label, values)
        by_size = (quoted(cells[code]) for code in np.argsort(-sums.sum(axis=1), kind="stable"))
        parts.append(f"the {len(cells)} labels of {quoted(title)} ({listing(by_size, 8)})")
    draft.choose(f"The rows of each time are added up, over {' and '.join(parts)}", sum_rows=True)


def _ended(draft: Draft, label: int, values: Floats) -> list[str]:
    """The labels whose rows stopped some periods before the end, while their counts were far from 0."""
    cells, codes = draft.table.distinct(label)
    times = np.unique(draft.days, return_inverse=True)[1]
    last = np.zeros(len(cells), dtype=np.int64)
    np.maximum.at(last, codes, times)
    is_final = times > last[codes] - PERIODS_TO_END
    final = np.bincount(codes, np.nan_to_num(values) * is_final, len(cells)) / PERIODS_TO_END
    has_ended = (last <= times.max() - PERIODS_TO_END) & (final >= LEAST_ABRUPT_COUNT)
    return [cells[code] for code in np.flatnonzero(has_ended & (final >= 0.02 * final.sum()))]


def _ask_about_ended(draft: Draft, label: int, values: Floats) -> None:
    """A label that has only been renamed leaves the last time with as many rows as any."""
    sizes, ended = np.unique(draft.days, return_counts=True)[1], _ended(draft, label, values)
    if (
        ended
        and sizes[-1] < sizes.max()
        and not (draft.given.absent or draft.request.spec.reported_on)
    ):
        title = draft.table.header[label]
        raise Question(
            f"the rows of {listing(map(quoted, ended))} in {quoted(title)} stop before the others do.",
            [
                Answer(
                    "Leave those out at all times",
                    setting(**{"except": draft.given.excepted | {title: ended}}),
                ),
                Answer("They have had no events since", setting(absent="zero")),
            ],
        )


def labels_to_forecast(draft: Draft, by: int, dimension: str, values: Floats) -> list[str]:
    """The labels of `--by`, less totals and blanks, which the draft then leaves out."""
    title, (cells, codes) = draft.table.header[by], draft.table.distinct(by)
    # With dates of report, a label's last rows may be still to come.
    ended = (
        [] if draft.given.absent or draft.request.spec.reported_on else _ended(draft, by, values)
    )
    is_left_out = np.array([is_missing(cell, ()) or cell in ended for cell in cells])
    # Among rates, a mean of all is worth its own forecast.
    if is_whole(values) and not (draft.request.spec.line_list or draft.has_rates):
        if (total := label_of_total(sums_by_label(draft, by, values))) is not None:
            is_left_out[total] = True
        rows = ~is_left_out[codes]
        parts, request = draft.table.take(rows), draft.request
        is_subtotal = total_rows(parts, by, draft.days[rows], np.nan_to_num(values[rows]), request)
        is_left_out[codes[rows][is_subtotal]] = True
    labels = [cell for cell, is_out in zip(cells, is_left_out, strict=True) if not is_out]
    if not 1 < len(labels) <= MOST_STRATA:
        raise InputError(
            f"{quoted(title)} has {len(labels):,} label(s) in the rows that are used"
            + (f", since those of {listing(map(quoted, ended))} stop early." if ended else "."),
            f"Name a column that has 2 to {MOST_STRATA}, or choose some with --set data.where.",
            place="--by",
        )
    draft.choose(
        f"Each of the {len(labels)} labels of {quoted(title)} is forecast", by={dimension: title}
    )
    if others := [cell for cell in cells if cell not in labels]:
        reasons = [
            f"{listing(map(quoted, ended))} stop early, so the total is without them"
        ] * bool(ended)
        if rest := [cell for cell in others if cell not in ended]:
            reasons.append(f"{listing(map(quoted, rest))} are totals or have no label")
        draft.choose(
            f"Some rows are left out: those with {'; those with '.join(reasons)}",
            **{"except": {title: others}},
        )
    return in_natural_order(labels)
