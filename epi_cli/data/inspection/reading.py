"""From an unknown table to the keys under `data` that give one series: the steps, in order."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from epi_cli.arrays import Floats
from epi_cli.data.inspection.absent import settle_absent_rows
from epi_cli.data.inspection.choosing import SERIES, choose_column
from epi_cli.data.inspection.columns import groups_of, holds_numbers, numbers_in
from epi_cli.data.inspection.draft import Answer, Draft, Options, Question, TimeColumns, setting
from epi_cli.data.inspection.layout import Layout, find_layout, strata_of
from epi_cli.data.inspection.series import Series, identifier, settle_series
from epi_cli.data.inspection.strata import combine_strata, labels_to_forecast, narrow_down
from epi_cli.data.inspection.times import find_times
from epi_cli.data.series.expressions import Formulas
from epi_cli.data.series.kinds import Kind
from epi_cli.data.series.reports.kinds import look_added, look_revised
from epi_cli.data.series.rows import select
from epi_cli.data.tables.numbers import same_label
from epi_cli.data.tables.table import Table
from epi_cli.errors import InputError, quoted, suggest
from epi_cli.spec.schema.data import DataSpec

_TABLE_COLUMNS = ("time", "date", "scenario", "variable", "series", "mean", "sd", "median", "value")


@dataclass(frozen=True)
class Reading:
    keys: dict[str, Any]
    """All that goes under `data`."""
    choices: list[str]
    series: Series
    dimension: str | None
    """The name for the column of `--by`."""
    labels: list[str]
    days: Floats
    """The rows' distinct times, on the clock of `ANY_DATES`."""


def dated_draft(table: Table, given: DataSpec, options: Options) -> Draft:
    """A draft that has the chosen rows and their times."""
    draft = Draft(given, options, table)
    draft.table = select(table, draft.request)
    find_times(draft)
    if (is_used := draft.days <= draft.request.last).any():  # `data.to` hides the later rows.
        draft.keep(is_used)
    return draft


def inspect_table(table: Table, given: DataSpec, options: Options) -> Reading:
    """Fill in what the keys that the user has `given` leave open."""
    draft = dated_draft(table, given, options)
    name, formula = _as_named(draft)
    by = position_of(draft.table, options.by, "--by") if options.by else None
    chosen = _columns_of(formula, draft.table) if formula else []
    layout = find_layout(draft, chosen)
    if not (chosen or given.line_list) and (column := choose_column(draft, layout)) is not None:
        chosen = [column]

    if chosen and not given.line_list:
        values = newest_values(draft, layout, numbers_in(draft.table, chosen[0], draft))
        labels, values = narrow_down(draft, layout, chosen[0], by, values)
        series = settle_series(draft, name, formula, chosen, values, strata_of(draft, labels))
        combine_strata(draft, labels, by, values, series)
        settle_absent_rows(draft, labels if by is None else [*labels, by], values, series)
    else:
        values, series = np.ones(len(draft.table)), _counted(draft, name, layout.report)

    dimension, strata = None, []
    if by is not None:
        dimension = identifier(
            draft.table.header[by], "group", taken=(series.name, *_TABLE_COLUMNS)
        )
        strata = labels_to_forecast(draft, by, dimension, values)
    days = np.unique(draft.days)
    return Reading(draft.all_keys, draft.choices, series, dimension, strata, days)


def position_of(table: Table, title: str, option: str) -> int:
    position = table.find(title)
    if position is None:
        raise InputError(
            f"{table.origin} has no column {quoted(title)}.",
            suggest(title, filter(None, table.header), "Its columns are"),
            place=option,
        )
    return position


def _columns_of(formula: str, table: Table) -> list[int]:
    return [table.position(title) for title in Formulas({SERIES: formula}, table).columns]


def _as_named(draft: Draft) -> tuple[str | None, str | None]:
    """The name and the formula of the series, as far as the user has given them.

    `--column` may be a column, a formula of columns, or the label of some rows in a long table.
    """
    table, given, wanted = draft.table, draft.given, draft.options.column
    if len(given.series) > 1 or (wanted and (given.series or given.line_list)):
        raise InputError("this writes a config for one series.", "Name it with --column alone.")
    if given.series:
        return next(iter(given.series.items()))
    if not wanted:
        return given.line_list, None
    if (position := table.find(wanted)) is not None:
        title = table.header[position]
        if not holds_numbers(table, position):
            raise InputError(
                f"column {quoted(title)} holds no numbers.",
                "Name the column of the series. To name that of the times, use --set data.time=COLUMN.",
                place="--column",
            )
        return identifier(title, "series"), title
    for position, title in enumerate(table.header):
        cells, codes = table.distinct(position)
        is_wanted = np.array([len(cells) < 1000 and same_label(cell, wanted) for cell in cells])
        if is_wanted.any() and not holds_numbers(table, position):
            label = cells[int(is_wanted.argmax())]
            draft.choose(f"Only the rows with {quoted(label)} are used", where={title: label})
            draft.keep(is_wanted[codes])
            return identifier(label, "series"), None
    try:
        _columns_of(wanted, table)
    except InputError:
        position_of(table, wanted, "--column")
    return identifier(wanted, "series"), wanted


def _counted(draft: Draft, name: str | None, report: TimeColumns | None) -> Series:
    """The series of a line list."""
    if draft.options.kind not in (None, Kind.COUNTS):
        raise InputError(
            "each row seems to be one case, which gives counts.",
            "Name a column of numbers with --column.",
            place="--kind",
        )
    name = name or SERIES
    draft.choose(
        f"Each of the {len(draft.table):,} rows is one case. If only some are, as in a list of tests, "
        "add --set data.where.COLUMN=LABEL",
        line_list=name,
    )
    if report and not draft.given.published:
        draft.choose(
            f"{quoted(report.titles[0])} is never before that, so it is the date of report, by which "
            "the newest counts are corrected",
            reported_on=report.titles[0],
        )
    return Series(name, Kind.COUNTS)


def newest_values(draft: Draft, layout: Layout, values: Floats) -> Floats:
    """Settle whether later rows revise or add. Keep only the rows that hold, and return their values."""
    if layout.report is None:
        return values
    title, known = layout.report.titles[0], layout.report.days
    subjects = groups_of(draft.days, strata_of(draft, layout.labels))
    if not draft.given.published:
        if not layout.has_key or look_added(subjects, known, values):
            draft.choose(
                f"Each row adds the reports of its day in {quoted(title)}, by which the newest counts "
                "are corrected",
                reported_on=title,
            )
        elif look_revised(subjects, known, values):
            draft.choose(
                f"Later releases in {quoted(title)} revise earlier ones, by which the newest values are "
                "corrected",
                as_of=title,
            )
        else:
            raise Question(
                f"rows with later dates in {quoted(title)} may revise earlier ones, or add to them.",
                [
                    Answer("Each gives the value as it then stood", setting(as_of=title)),
                    Answer("Each gives that day's new reports", setting(reported_on=title)),
                ],
            )
    if not draft.request.spec.as_of:
        return values
    newest = np.full(subjects.max() + 1, -np.inf)
    np.fmax.at(newest, subjects, known)
    holds = known == newest[subjects]
    draft.keep(holds)
    return np.asarray(values[holds])
