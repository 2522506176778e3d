"""From an unknown table or line list of sequences to the keys that give counts by lineage."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from epi_cli.arrays import Floats
from epi_cli.data.inspection.choosing import choose_column
from epi_cli.data.inspection.columns import groups_of, numbers_in
from epi_cli.data.inspection.draft import Draft, Options
from epi_cli.data.inspection.layout import find_layout, strata_of
from epi_cli.data.inspection.reading import dated_draft, newest_values, position_of
from epi_cli.data.inspection.strata import MOST_STRATA, narrow_down
from epi_cli.data.inspection.totals import label_of_total, sums_by_label
from epi_cli.data.series.extent import ANY_DATES
from epi_cli.data.series.kinds import is_whole
from epi_cli.data.series.rows import TOTAL_WORDS
from epi_cli.data.strata.labels import in_natural_order, label_key
from epi_cli.data.tables.numbers import is_missing
from epi_cli.data.tables.table import Table, loosely
from epi_cli.errors import InputError, listing, quoted
from epi_cli.spec.schema.data import DataSpec

SEQUENCES, LINEAGE, REGION, OTHER = "sequences", "lineage", "region", "other"
FITTED_DAYS, RECENT_DAYS = 119, 21
LEAST_SHARE, FEWEST_SEQUENCES, MOST_LINEAGES = 0.02, 10, 12
"""A lineage is kept with that share of the fitted or of the recent sequences, and that many in all."""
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
        layout = replace(
            layout, candidates=[each for each in layout.candidates if each not in kept]
        )
        column = choose_column(draft, layout)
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
    draft.choose(f"{quoted(title)} has the numbers of sequences", series={SEQUENCES: title})
    others = replace(layout, labels=[label for label in layout.labels if label not in kept])
    counts = narrow_down(draft, others, column, None, counts)[1]
    groups = groups_of(draft.days, strata_of(draft, kept))
    if groups.max() + 1 < len(draft.table) and not draft.request.spec.reported_on:
        draft.choose("The rows of each time and lineage are added up", sum_rows=True)
    return np.nan_to_num(counts)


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
    if left_out := [cell for cell, is_out in zip(cells, is_left_out, strict=True) if is_out]:
        draft.choose(
            f"The rows with {listing(map(quoted, left_out))} in {quoted(title)} are totals or have "
            f"no label, "
            "and are left out",
            **{"except": {title: left_out}},
        )
    draft.keep(rows := ~is_left_out[codes])
    return np.asarray(counts[rows])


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
    if first > draft.days.min():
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
    standing = np.maximum(in_all / in_all.sum(), recent / recent.sum()) * (
        in_all >= FEWEST_SEQUENCES
    )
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
