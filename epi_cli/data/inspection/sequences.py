"""From an unknown table or line list of sequences to the keys that give counts by lineage."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from epi_cli.arrays import Floats, Integers
from epi_cli.data.inspection.choosing import choose_column
from epi_cli.data.inspection.columns import determines, groups_of, holds_numbers, numbers_in
from epi_cli.data.inspection.draft import Answer, Draft, Options, Question, setting
from epi_cli.data.inspection.layout import MOST_REPEATS, Layout, find_layout, strata_of
from epi_cli.data.inspection.reading import dated_draft, newest_values, position_of
from epi_cli.data.inspection.strata import MOST_STRATA, narrow_down
from epi_cli.data.inspection.totals import label_of_total, sums_by_label
from epi_cli.data.series.extent import ANY_DATES
from epi_cli.data.series.kinds import Kind, is_whole
from epi_cli.data.series.rows import TOTAL_WORDS
from epi_cli.data.strata.labels import in_natural_order, label_key
from epi_cli.data.strata.shares import are_running_totals
from epi_cli.data.tables.numbers import is_missing
from epi_cli.data.tables.table import Table, loosely
from epi_cli.errors import InputError, listing, quoted
from epi_cli.spec.schema.data import DataSpec

SEQUENCES, LINEAGE, REGION, OTHER = "sequences", "lineage", "region", "other"
FITTED_DAYS, RECENT_DAYS = 119, 21
LEAST_SHARE, FEWEST_SEQUENCES, MOST_LINEAGES = 0.02, 10, 12
"""A lineage is kept with that share of the fitted or of the recent sequences, and that many in all."""
RISE_SDS = 3
_TOTAL_TITLE = "|".join([*TOTAL_WORDS, "all", "sequenced", "denominator"])
_UNASSIGNED = ("unassigned", "unknown", "unclassifiable", "none", "failed", "undetermined")


@dataclass(frozen=True)
class SequenceReading:
    keys: dict[str, Any]
    """All that goes under `data`."""
    choices: list[str]
    dimensions: dict[str, list[str]]
    days: Floats
    """The distinct times of the rows to fit, on the clock of `ANY_DATES`."""
    totals: Floats
    """The sequences at each."""


def inspect_sequences(table: Table, given: DataSpec, options: Options) -> SequenceReading:
    draft = dated_draft(table, given, options)
    kept = {LINEAGE: position_of(draft.table, str(options.variants), "--variants")}
    if options.by:
        kept[REGION] = position_of(draft.table, options.by, "--by")
    counts = _counts(draft, list(kept.values()))
    for column in kept.values():
        counts = _without_totals_and_blanks(draft, column, counts)
    counts = _in_fitted_span(draft, counts)
    dimensions = {LINEAGE: _lineages(draft, kept[LINEAGE], counts)}
    if REGION in kept:
        dimensions[REGION] = _regions(draft, kept[REGION])
    draft.keys["by"] = {name: draft.table.header[column] for name, column in kept.items()}
    days, times = np.unique(draft.days, return_inverse=True)
    return SequenceReading(
        draft.all_keys,
        draft.choices,
        dimensions,
        days,
        np.asarray(np.bincount(times, counts), float),
    )


def _counts(draft: Draft, kept: list[int]) -> Floats:
    """How many sequences each row stands for. `kept` are the columns whose labels stay apart."""
    given, wanted = draft.given, draft.options.column
    if given.series or given.line_list not in (None, SEQUENCES):
        raise InputError(
            f"the series is called {SEQUENCES} here.",
            f"Name a column of counts with --column. For one row per sequence, --set "
            f"data.line_list={SEQUENCES}.",
        )
    column = position_of(draft.table, wanted, "--column") if wanted else None
    layout = find_layout(draft, [] if column is None else [column])
    if column is None and not given.line_list:
        column = _column_of_counts(draft, layout, kept)
    if column is None:
        draft.choose(f"Each of the {len(draft.table):,} rows is one sequence", line_list=SEQUENCES)
        return np.ones(len(draft.table))
    title, counts = (
        draft.table.header[column],
        newest_values(draft, layout, numbers_in(draft.table, column, draft)),
    )
    if not is_whole(counts):
        raise InputError(
            f"column {quoted(title)} does not hold counts, and how sure a share is depends on those.",
            "Name the column with the numbers of sequences, with --column.",
        )
    others = replace(layout, labels=[label for label in layout.labels if label not in kept])
    counts = _as_new_counts(
        draft, title, np.nan_to_num(counts), strata_of(draft, [*kept, *others.labels])
    )
    counts = narrow_down(draft, others, column, None, counts)[1]
    groups = groups_of(draft.days, strata_of(draft, kept))
    if groups.max() + 1 < len(draft.table) and not draft.request.spec.reported_on:
        draft.choose("The rows of each time and lineage are added up", sum_rows=True)
    _note_greater_totals(draft, column, kept, others.labels, counts)
    return counts


def _column_of_counts(draft: Draft, layout: Layout, kept: list[int]) -> int | None:
    """The column with the numbers of sequences, or None if each row is one. If unsure, it asks."""
    table = draft.table
    numeric = [each for each in layout.candidates if each not in kept]
    whole = [each for each in numeric if is_whole(numbers_in(table, each, draft))]
    texts = [
        each for each, title in enumerate(table.header) if title and not holds_numbers(table, each)
    ]
    if any(len(table.distinct(each)[0]) == len(table) for each in texts):  # An accession number.
        return None
    if groups_of(draft.days, strata_of(draft, [*kept, *texts])).max() + 1 >= (
        1 - MOST_REPEATS
    ) * len(table):
        return choose_column(draft, replace(layout, candidates=whole or numeric))
    if not whole:
        return None
    raise Question(
        f"each row of {table.origin} may be one sequence, or may give their number in a column.",
        [
            Answer(
                f"Each of the {len(table):,} rows is one sequence", setting(line_list=SEQUENCES)
            ),
            *(
                Answer(
                    f"{table.header[each]}: {np.nansum(numbers_in(table, each, draft)):,.0f} in all",
                    Options(column=table.header[each]),
                )
                for each in whole
            ),
        ],
    )


def _as_new_counts(draft: Draft, title: str, counts: Floats, strata: Integers) -> Floats:
    """Name the series, which is the column or its differences. Return each row's new sequences."""
    days, times = np.unique(draft.days, return_inverse=True)
    by_time, kind = np.full((strata.max() + 1, len(days)), np.nan), draft.options.kind
    by_time[strata, times] = counts
    if kind is None and are_running_totals(by_time):
        raise Question(
            f"{quoted(title)} never falls for any lineage.",
            [
                Answer("It holds running totals", Options(kind=Kind.RUNNING_TOTAL)),
                Answer("It holds each period's new sequences", Options(kind=Kind.COUNTS)),
            ],
        )
    if kind is Kind.RUNNING_TOTAL:
        draft.choose(
            f"{quoted(title)} has running totals of sequences",
            series={SEQUENCES: f"diff(`{title}`)"},
        )
        totals = np.fmax.accumulate(np.nan_to_num(by_time), axis=1)
        return np.asarray(np.diff(totals, axis=1, prepend=totals[:, :1])[strata, times])
    draft.choose(f"{quoted(title)} has the numbers of sequences", series={SEQUENCES: title})
    if kind is Kind.COUNTS and len(days) > 1:
        spacing = float(np.diff(days).min())
        draft.choose(
            "They are new in each period",
            interval={SEQUENCES: "month" if spacing >= 28 else spacing},
        )
    return counts


def _note_greater_totals(
    draft: Draft, chosen: int, kept: list[int], labels: list[int], counts: Floats
) -> None:
    """Tell of a column that gives each time's total, if the listed lineages fall short of it."""
    groups = groups_of(draft.days, strata_of(draft, [*kept[1:], *labels]))
    listed = np.bincount(groups, np.nan_to_num(counts))
    for column, title in enumerate(draft.table.header):
        if (
            column == chosen
            or not re.search(_TOTAL_TITLE, loosely(title))
            or not holds_numbers(draft.table, column)
        ):
            continue
        totals = np.nan_to_num(numbers_in(draft.table, column, draft))
        if not determines(groups, totals):
            continue
        totals = totals[np.unique(groups, return_index=True)[1]]
        if np.all(totals >= listed) and (share := listed.sum() / totals.sum()) < 1 - LEAST_SHARE:
            draft.choices.append(
                f"The lineages add up to {share:.0%} of {quoted(draft.table.header[column])}. "
                f"Shares and takeovers "
                f"are among those that are listed, unless you add the rest as rows for {quoted(OTHER)}."
            )


def _without_totals_and_blanks(draft: Draft, column: int, counts: Floats) -> Floats:
    title, (cells, codes) = draft.table.header[column], draft.table.distinct(column)
    is_left_out = np.array(
        [is_missing(cell, ()) or loosely(cell) in (*TOTAL_WORDS, *_UNASSIGNED) for cell in cells]
    )
    if (
        not draft.request.spec.line_list
        and (total := label_of_total(sums_by_label(draft, column, counts))) is not None
    ):
        is_left_out[total] = True
    _ask_about_greater_total(draft, column, counts)
    if left_out := [cell for cell, is_out in zip(cells, is_left_out, strict=True) if is_out]:
        draft.choose(
            f"The rows with {listing(map(quoted, left_out))} in {quoted(title)} are totals or have "
            f"no label, "
            "and are left out",
            **{"except": {title: left_out}},
        )
    draft.keep(rows := ~is_left_out[codes])
    return np.asarray(counts[rows])


def _ask_about_greater_total(draft: Draft, column: int, counts: Floats) -> None:
    """A total above the sum of the lineages has others, among which none may ever pass one half."""
    title, (cells, codes) = draft.table.header[column], draft.table.distinct(column)
    sums = np.bincount(codes, counts)
    for code, cell in enumerate(cells):
        listed = sums.sum() - sums[code]
        is_of_lineages = column == draft.table.find(str(draft.options.variants))
        if (
            is_of_lineages
            and loosely(cell) in TOTAL_WORDS
            and listed < (1 - LEAST_SHARE) * sums[code]
        ):
            raise Question(
                f"the lineages add up to {listed:,.0f} sequences, but {quoted(cell)} to "
                f"{sums[code]:,.0f}.",
                [
                    Answer(
                        "Compare the listed lineages only among themselves",
                        setting(**{"except": draft.given.excepted | {title: [cell]}}),
                    )
                ],
                f"For shares of all sequences, add the rest to the file as rows for {quoted(OTHER)}.",
            )


def _in_fitted_span(draft: Draft, counts: Floats) -> Floats:
    """Keep the last months that have sequences, over which an advantage can be taken as constant."""
    days = np.unique(draft.days[counts > 0])
    if len(days) < 3:
        raise InputError(
            "growth needs sequences at three times or more.",
            "Give a longer file.",
            place=draft.table.origin,
        )
    first = (
        draft.request.first
        if draft.given.first
        else min(days[days > days[-1] - FITTED_DAYS][0], days[-3])
    )
    if first > days[0]:
        draft.choose(
            f"The rows from {ANY_DATES.moment(first)} on are fitted",
            **{"from": ANY_DATES.moment(first)},
        )
    # Older rows are still read, so their labels must have a place.
    return np.where(draft.days >= first, counts, 0.0)


def _lineages(draft: Draft, column: int, counts: Floats) -> list[str]:
    """The common lineages, commonest first, and then one label for the rest if there are any."""
    cells, codes = draft.table.distinct(column)
    spellings = {label_key(cell): code for code, cell in reversed(list(enumerate(cells)))}
    codes = np.array([spellings[label_key(cell)] for cell in cells])[codes]
    is_recent = draft.days > draft.days[counts > 0].max() - RECENT_DAYS
    in_all, recent = (np.bincount(codes, each, len(cells)) for each in (counts, counts * is_recent))
    shares = [in_all / in_all.sum(), recent / recent.sum(), _coming_shares(in_all, recent)]
    standing = np.max(shares, axis=0) * (in_all >= FEWEST_SEQUENCES)
    chosen = [
        code
        for code in np.argsort(-standing, kind="stable")[:MOST_LINEAGES]
        if standing[code] >= LEAST_SHARE
    ]
    rest = [code for code in spellings.values() if code not in chosen]
    if len(rest) == 1 and in_all[rest[0]] > 0:
        chosen.append(rest.pop())
    labels = [cells[code].strip() for code in sorted(chosen, key=lambda code: -in_all[code])]
    if rest and labels:
        pool = next((label for label in labels if loosely(label) in (OTHER, "others")), OTHER)
        names = (quoted(cells[code]) for code in sorted(rest, key=lambda code: -in_all[code]))
        draft.choose(
            f"{len(rest)} rare lineages, with {in_all[rest].sum() / in_all.sum():.1%} of the "
            f"sequences, count as "
            f"{quoted(pool)}: {listing(names, 8)}. To follow one, list it under `dimensions`",
            others={LINEAGE: pool},
        )
        labels = [*(label for label in labels if label != pool), pool]
    if len(labels) < 2:
        raise InputError(
            f"{quoted(draft.table.header[column])} has no two lineages with enough sequences to compare.",
            f"One must have {FEWEST_SEQUENCES} or more, and {LEAST_SHARE:.0%} of all. Check the column.",
            place="--variants",
        )
    return labels


def _coming_shares(in_all: NDArray[Any], recent: NDArray[Any]) -> Floats:
    """For a lineage that is clearly rising, its share if it rose as much again. For any other, 0.

    It is rising if its share has doubled, and its recent sequences are RISE_SDS binomial sds too many.
    """
    due = recent.sum() / in_all.sum()
    excess, sd = recent - due * in_all, np.sqrt(in_all * due * (1 - due))
    earlier = (in_all - recent + 1) / (in_all.sum() - recent.sum() + 1)
    share = recent / recent.sum()
    is_rising = (excess > RISE_SDS * sd) & (share > 2 * earlier)
    return np.where(is_rising, np.clip(share**2 / earlier, LEAST_SHARE, 1), 0.0)


def _regions(draft: Draft, column: int) -> list[str]:
    labels = {label_key(cell): cell.strip() for cell in draft.table.distinct(column)[0]}
    if not 1 < len(labels) <= MOST_STRATA:
        raise InputError(
            f"{quoted(draft.table.header[column])} has {len(labels):,} label(s) in the rows that "
            f"are used.",
            f"Name a column that has 2 to {MOST_STRATA}, or choose some with --set data.where.",
            place="--by",
        )
    return in_natural_order(labels.values())
