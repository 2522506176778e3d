"""`data.by`: a table as one series for each stratum."""

import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from epi_cli.arrays import Floats, Integers, first_flagged
from epi_cli.data.dataset import Dataset, Observations
from epi_cli.data.periods.row_times import time_columns
from epi_cli.data.releases import sum_of_reports
from epi_cli.data.request import Request
from epi_cli.data.series.build import chosen_rows, dataset_of
from epi_cli.data.series.rows import missing_in
from epi_cli.data.series.summing import RATE_TITLE
from epi_cli.data.strata.grouping import Grouping, group_rows, without_notes
from epi_cli.data.tables.table import Table
from epi_cli.errors import EpiError, InputError, NoRowsError, quoted
from epi_cli.findings import Finding
from epi_cli.spec.config import at_key
from epi_cli.spec.dimensions import Dimension, element_names, strata_of

Columns = Mapping[Dimension, str]


def build_stratified(whole: Table, request: Request, columns: Columns) -> Dataset:
    """The series of each stratum, named as `cases[60+]` is. The request names them without labels."""
    table, whole, request = chosen_rows(whole, request)
    with at_key("data", "by"):
        table = without_notes(table, columns)
    if request.spec.reported_on and request.spec.absent is None:  # No report is no case.
        request = request.with_keys(absent="zero")
    request = _with_zeros_for_shares(table, request)
    spec, dims = request.spec, tuple(columns)
    if spec.line_list:
        table, request = _labelled_cases(table, whole, columns, request)
    grouping = group_rows(table, columns, "zero" if spec.line_list else spec.absent, spec.others)
    if spec.line_list:  # Cases of finer ages are simply counted together.
        grouping = _one_group_each(grouping, dims)
    parts = _datasets_of_groups(
        table, _one_row_per_time(whole, request), grouping, columns, request
    )

    observations: dict[str, Observations] = {}
    for name in parts[0].observations:
        by_group = [part.observations[name] for part in parts]
        _warn_of_absent_rows(name, by_group, grouping, request)
        if grouping.is_finer and table.find(column := spec.series.get(name, name)) is not None:
            _refuse_finer_rates(name, column, by_group)
        for stratum, element in enumerate(element_names(name, dims)):
            bands = [by_group[group] for group in np.flatnonzero(grouping.strata == stratum)]
            is_whole = len(bands) == grouping.expected[stratum]
            if not (is_whole or spec.absent or spec.line_list):
                raise InputError(
                    f"{table.origin} lacks rows for {element}.", _ABSENT_REMEDY, key=("data", "by")
                )
            if not is_whole:
                bands.append(_without_rows(by_group, table.origin, request))
            observations[element] = _added(element, bands, name in request.needs.counted)
    return Dataset(
        observations=observations,
        notes=list(dict.fromkeys([*table.notes, *parts[0].notes])),
        helpers=frozenset(
            element for name in parts[0].helpers for element in element_names(name, dims)
        ),
    )


def _with_zeros_for_shares(table: Table, request: Request) -> Request:
    """In a table of shares, a label with no row had no count, however abruptly it comes or goes."""
    spec, timeline = request.spec, request.timeline
    series = spec.series or (
        [spec.line_list]
        if spec.line_list
        else [name for name in request.needs.names if table.find(name) is not None]
    )
    if spec.absent == "missing" or not series or not request.needs.shares.issuperset(series):
        return request
    if spec.absent is None and not spec.line_list:
        table.notes.append("a label with no row on a day counts as 0")
    return request.with_keys(
        absent="zero",
        first=timeline.as_number(request.first),
        last=timeline.as_number(request.last),
    )


_ABSENT_REMEDY = (
    "If a stratum with no row had no events, set `data.absent: zero`. If its count is unknown, set "
    "`data.absent: missing`. To do without it, leave it out of `dimensions`, as with `except`."
)


def _labelled_cases(
    table: Table, whole: Table, columns: Columns, request: Request
) -> tuple[Table, Request]:
    """A line list's cases that have their labels, and a request to count them all up to one day."""
    everyone = dataset_of(table.without_notes(), whole, request)
    last = request.timeline.as_number(float(everyone.times[-1]))
    for column in columns.values():
        lacks = missing_in(table, [column], request)
        if (row := first_flagged(lacks)) is not None:
            request.progress.warn(
                "cases-left-out",
                f"{lacks.sum()} of the {len(table)} cases have nothing in column {quoted(column)}, "
                f"and are left out. The first is at {table.place(row)}.",
            )
            table = table.take(~lacks)
    return table, request.with_keys(last=last)


def _one_group_each(grouping: Grouping, dims: tuple[Dimension, ...]) -> Grouping:
    strata, groups = np.unique(grouping.strata[grouping.groups], return_inverse=True)
    labels = strata_of(dims)
    return Grouping(
        groups=groups,
        strata=strata,
        labels=[", ".join(labels[stratum]) for stratum in strata],
        expected=np.ones_like(grouping.expected),
    )


def _one_row_per_time(whole: Table, request: Request) -> Table:
    """A short table that has all of the file's times. A column of weeks needs its year beside it."""
    named = time_columns(whole, request)
    beside = [title for title in whole.header if title.casefold() in ("year", "month")]
    codes = np.column_stack([whole.distinct(column)[1] for column in (*named, *beside)])
    return whole.take(np.sort(np.unique(codes, axis=0, return_index=True)[1]))


def _datasets_of_groups(
    table: Table, whole: Table, grouping: Grouping, columns: Columns, request: Request
) -> list[Dataset]:
    """Each group's series. What several groups warn of alike is said once."""
    chosen = dict.fromkeys(columns.values(), "")  # Only which columns chose the rows matters.
    order = np.argsort(grouping.groups, kind="stable")
    rows_of = np.split(order, np.flatnonzero(np.diff(grouping.groups[order])) + 1)
    parts, alike = dict[int, Dataset](), dict[str, list[tuple[str, Finding]]]()
    without_rows = []
    of_groups = replace(request.with_keys(where=chosen | request.spec.where), known_times={})
    for group, (label, rows) in enumerate(zip(grouping.labels, rows_of, strict=True)):
        of_group = of_groups.quiet()
        try:
            parts[group] = dataset_of(replace(table.take(rows), notes=[]), whole, of_group)
        except EpiError as error:
            if not (isinstance(error, NoRowsError) and request.spec.absent == "missing"):
                error.problem = f"for {label}, {error.problem}"
                raise
            without_rows.append(error)
        for finding in of_group.progress.findings:
            alike.setdefault(re.sub(r"[0-9]+", "", finding.text), []).append((label, finding))
    if not parts:
        raise without_rows[0]
    for (label, finding), *others in alike.values():
        is_general = len(others) + 1 == len(parts) and all(other == finding for _, other in others)
        more = f", and likewise for {len(others)} more" if others else ""
        request.progress.report(finding if is_general else finding.prefixed(f"For {label}{more}"))
    found = list(parts.values())
    blank = {
        name: _without_rows([part.observations[name] for part in found], table.origin, request)
        for name in found[0].observations
    }
    return [
        parts.get(group) or replace(found[0], observations=blank) for group in range(len(rows_of))
    ]


def _all_ends(groups: list[Observations]) -> Floats:
    return np.unique(np.concatenate([group.ends for group in groups]))


def _warn_of_absent_rows(
    name: str, by_group: list[Observations], grouping: Grouping, request: Request
) -> None:
    """Agencies often leave out the rows that would hold a 0, and a fit without them is biased."""
    ends = _all_ends(by_group)
    lacking: Integers = np.array([len(ends) - len(series.ends) for series in by_group])
    group = first_flagged(lacking)
    if group is not None and request.spec.absent is None and name in request.needs.whole:
        day = np.setdiff1d(ends, by_group[group].ends)[0]
        request.progress.warn(
            "missing-strata",
            f"{lacking.sum()} values of {name} have no row though other strata do, and count as "
            f"missing. The first is for {grouping.labels[group]} on {request.timeline.label(day)}. "
            f"{_ABSENT_REMEDY}",
        )


def _without_rows(others: list[Observations], origin: str, request: Request) -> Observations:
    """What a group that has no row at all contributes, in the periods of the longest other one."""
    like = max(others, key=lambda series: len(series.ends))
    is_zero = request.spec.absent == "zero" or request.spec.line_list
    values = np.full(len(like.ends), 0.0 if is_zero else np.nan)
    reports = like.reports
    if reports is not None:
        earlier = np.full(len(reports.ends), 0.0 if is_zero else np.nan)
        reports = replace(reports, low=earlier, high=earlier)
    places = [f"{origin}:no row"] * len(values)
    return replace(like, low=values, high=values, places=places, reports=reports)


def _refuse_finer_rates(name: str, column: str, bands: list[Observations]) -> None:
    """Refuse to add up a column over finer age bands, if its title or its fractions show rates."""
    if RATE_TITLE.search(column) or any(np.any(band.values % 1 > 0) for band in bands):
        raise InputError(
            f"the finer bands of {name} cannot be added up if {quoted(column)} is no count.",
            "For rates, multiply it by the column of each band's people under `data.series`, which gives "
            f"counts. If it does hold counts, write 1 * `{column}` there.",
            key=("data", "series", name),
        )


def _added(name: str, parts: list[Observations], is_counted: bool) -> Observations:
    """The sum of finer age bands' series. It is missing wherever one of them is."""
    if len(parts) == 1:
        return parts[0]
    aligned = [part.on(_all_ends(parts)) for part in parts]
    low, high = (
        np.sum([getattr(part, side) for part in aligned], axis=0) for side in ("low", "high")
    )
    first = aligned[0]
    for part in aligned:
        is_fraction = (part.values % 1 > 0) & (not is_counted)
        differs = ~np.isnan(low) & is_counted & (part.starts != first.starts)
        if (row := first_flagged(is_fraction | differs)) is not None:
            raise InputError(
                f"the finer bands of {name} cannot be added up: "
                + ("this is no count." if is_fraction[row] else "their periods differ."),
                "Give the series in the bands under `dimensions`, or use the file's bands there.",
                place=part.places[row],
            )
    reports = [part.reports for part in parts if part.reports]
    return replace(
        first,
        low=low,
        high=high,
        lookahead=max(part.lookahead for part in parts),
        reports=sum_of_reports(reports) if reports else None,
    )
