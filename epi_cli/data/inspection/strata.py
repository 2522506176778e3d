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
from epi_cli.data.series.kinds import has_noise, is_running_total, is_whole
from epi_cli.data.series.repeats import MEASURE_TITLES
from epi_cli.data.series.rows import TOTAL_WORDS
from epi_cli.data.series.totals import (
    ALL_LABEL,
    MAX_SUBTOTALS,
    follows,
    is_closer_than_chance,
    total_rows,
)
from epi_cli.data.strata.labels import in_natural_order
from epi_cli.data.tables.ages import ages_of
from epi_cli.data.tables.numbers import is_missing
from epi_cli.data.tables.table import loosely
from epi_cli.errors import InputError, listing, quoted

MOST_ANSWERS = 12
FEW_LABELS = 6
MOST_STRATA = 200
_NATION = re.compile(rf"{ALL_LABEL.pattern}|na[tcz]ion(al|wide)\w*")
_YEAR = re.compile(r"(?<!\d)(19|20)\d\d(?!\d)")


def sums_by_label(draft: Draft, label: int, values: Floats) -> Floats:
    """(labels, times): the sum of the values, at the times when any is above 0."""
    cells, codes = draft.table.distinct(label)
    times = np.unique(draft.days, return_inverse=True)[1]
    count = int(times.max()) + 1
    sums = np.bincount(codes * count + times, np.nan_to_num(values), len(cells) * count)
    table = sums.reshape(len(cells), count).astype(np.float64)
    return table[:, table.sum(axis=0) > 0]


def label_of_total(sums: Floats) -> int | None:
    """The label that is the sum of all the others, or of each of several levels of them.

    An agency's total is often a little over that sum, since it has those of unknown age or place.
    """
    if len(sums) < 3 or sums.shape[1] < 3:
        return None
    largest, second = np.argsort(-sums.sum(axis=1), kind="stable")[:2]
    is_shared = (sums[largest] > 0) & (sums.sum(axis=0) > sums[largest])
    total, others = sums[largest, is_shared], (sums.sum(axis=0) - sums[largest])[is_shared]
    if len(total) < 3 or (sums[second].sum() > 0.97 * sums[largest].sum() and len(sums) < 5):
        return None
    levels = max(round(others.sum() / total.sum()), 1)
    parts = others / levels
    if len(sums) < 2 ** (levels + 1) - 1 or np.mean(sums[:, is_shared] <= total) < 0.99:
        return None
    if np.mean(np.isclose(total, parts)) >= 0.9 and len(np.unique(total)) > 1:
        return int(largest)
    is_just_over = np.mean((total >= 0.99 * parts) & (total <= 1.05 * parts + 1)) >= 0.8
    is_never_less = (
        levels == 1 and np.mean(total >= parts) >= 0.95 and total.sum() < 1.25 * parts.sum()
    )
    is_close = is_just_over or (is_never_less and is_closer_than_chance(total, parts))
    return int(largest) if is_close and follows(total, parts) else None


def hides_totals(sums: Floats) -> bool:
    """Whether the largest label follows from the others, but too loosely for its parts to be found.

    No sum of other people's counts can reproduce a place's own noise, if the times are many.
    """
    from scipy.optimize import nnls

    order = np.argsort(-sums.sum(axis=1), kind="stable")
    count = min(len(sums) - 1, sums.shape[1] // 3, 250)
    if count < 3:
        return False
    times = np.argsort(sums[order[0]])[-max(3 * count, 200) :]
    largest, others = sums[order[0], np.sort(times)], sums[order[1 : count + 1]][:, np.sort(times)]
    weights = nnls(others.T, largest, maxiter=10**5)[0]
    errors, noise = np.diff(largest - weights @ others), np.diff(largest, 2)
    is_exact = np.array_equal(np.round(weights) @ others, largest)
    is_sum = weights.max() < 1.05 and errors @ errors < 1e-3 * (noise @ noise)
    return bool(is_sum and not (is_exact and len(sums) <= MAX_SUBTOTALS))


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
    is_lopsided = len(cells) <= FEW_LABELS and sizes[-1] > 10 * sizes[-2] > 0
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
    can_be_pooled = not draft.options.by and len(cells) <= MOST_STRATA and _are_alike(codes, values)
    each = [Answer("Each of them", Options(by=title))] * can_be_pooled
    return Question(problem, [*answers, *each, *others], more)


def narrow_down(
    draft: Draft, layout: Layout, column: int, by: int | None, values: Floats
) -> tuple[list[int], Floats]:
    """Keep the rows of totals, and ask about labels that may be no parts of a whole.

    Return the labels that still tell rows apart, and the values of the rows that are left.
    """
    given, left = draft.given, []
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
            parts = [Answer("Their sum", setting(sum_rows=True))] * is_whole(values)
            problem = f"the labels in {quoted(title)} may name different things, or parts of one."
            is_only_column = not (draft.options.column or given.series or layout.candidates[1:])
            raise _about_a_label(draft, label, values, problem, parts, is_only_column)
        else:
            left.append(label)
    return [label for label in left if len(draft.table.distinct(label)[0]) > 1], values


def _overall_label(draft: Draft, column: int, label: int, values: Floats) -> int | None:
    """The label that stands for all: the sum of the others, or for rates their weighted mean."""
    cells, sums = draft.table.distinct(label)[0], sums_by_label(draft, label, values)
    if (overall := label_of_total(sums)) is not None:
        return overall
    are_fractions = not is_whole(values)
    if are_fractions and (counts := _counts_beside(draft, column, label)) is not None:
        return label_of_total(sums_by_label(draft, label, counts))
    # A few rows cannot show a mean, but some labels say that they are of all.
    is_between = np.mean((sums >= sums.min(axis=0)) & (sums < sums.max(axis=0)), axis=1) > 0.7
    named = [
        code
        for code, cell in enumerate(cells)
        if loosely(cell) in TOTAL_WORDS
        or ages_of(cell) == (0, np.inf)
        or (are_fractions and is_between[code] and _NATION.fullmatch(loosely(cell)))
    ]
    overall = named[0] if len(named) == 1 else _label_of_mean(sums)
    if overall is not None and sums[overall].sum() < sums.sum(axis=1).max():
        draft.has_rates = True
    return overall


def _label_of_mean(sums: Floats) -> int | None:
    """The label that is a weighted mean of the others, but for rounding."""
    from scipy.optimize import nnls

    if not 3 <= len(sums) <= min(MAX_SUBTOTALS, sums.shape[1] / 2):
        return None
    recent = sums[:, -200:]
    is_between = (recent >= recent.min(axis=0)) & (recent < recent.max(axis=0))
    for label in np.flatnonzero(is_between.mean(axis=1) > 0.9):
        others, bends = np.delete(recent, label, axis=0), np.diff(recent[label], 2)
        weights, error = nnls(others.T, recent[label], maxiter=10**5)
        is_mean = abs(weights.sum() - 1) < 0.02 and weights.max() < 0.9
        if is_mean and error**2 < 1e-3 * (bends @ bends) and has_noise(recent[label]):
            return int(label)
    return None


def _counts_beside(draft: Draft, column: int, label: int) -> Floats | None:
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
            counts = numbers_in(table, other, draft)
            if label_of_total(sums_by_label(draft, label, counts)) is not None:
                return counts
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
        raise _about_a_label(draft, labels[0], values, problem, [average])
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
        )


def _add_up(draft: Draft, labels: list[int], values: Floats) -> None:
    parts = []
    for label in labels:
        title, cells = draft.table.header[label], draft.table.distinct(label)[0]
        if title not in draft.given.where and hides_totals(sums_by_label(draft, label, values)):
            problem = f"some labels in {quoted(title)} are totals of others, but not exact ones."
            raise _about_a_label(draft, label, values, problem, [])
        parts.append(
            f"the {len(cells)} labels of {quoted(title)} ({listing(map(quoted, cells), 5)})"
        )
    draft.choose(f"The rows of each time are added up, over {' and '.join(parts)}", sum_rows=True)


def labels_to_forecast(draft: Draft, by: int, dimension: str, values: Floats) -> list[str]:
    """The labels of `--by`, less totals and blanks, which the draft then leaves out."""
    title, (cells, codes) = draft.table.header[by], draft.table.distinct(by)
    counts = values if is_whole(values) else None  # A mean of all is worth its own forecast.
    is_left_out = np.array([is_missing(cell, ()) for cell in cells])
    if counts is not None and not (draft.request.spec.line_list or draft.has_rates):
        if (total := label_of_total(sums_by_label(draft, by, counts))) is not None:
            is_left_out[total] = True
        rows = ~is_left_out[codes]
        parts, request = draft.table.take(rows), draft.request
        is_subtotal = total_rows(parts, by, draft.days[rows], np.nan_to_num(counts[rows]), request)
        is_left_out[codes[rows][is_subtotal]] = True
    labels = [cell for cell, is_out in zip(cells, is_left_out, strict=True) if not is_out]
    if not 1 < len(labels) <= MOST_STRATA:
        raise InputError(
            f"{quoted(title)} has {len(labels):,} label(s) in the rows that are used.",
            f"Name a column that has 2 to {MOST_STRATA}, or choose some with --set data.where.",
            place="--by",
        )
    draft.choose(
        f"Each of the {len(labels)} labels of {quoted(title)} is forecast", by={dimension: title}
    )
    if others := [cell for cell in cells if cell not in labels]:
        draft.choose(
            f"The rows with {listing(map(quoted, others))} there are totals or have no label, and are "
            "left out",
            **{"except": {title: others}},
        )
    return in_natural_order(labels)
