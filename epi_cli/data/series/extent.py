"""The times of the data's first and last row, for a span that follows them."""

from contextlib import suppress
from dataclasses import replace
from datetime import date

import numpy as np

from epi_cli.data.periods.row_times import is_date_code, time_columns, with_year
from epi_cli.data.request import Needs, Request
from epi_cli.data.series.build import chosen_rows, landmarks
from epi_cli.data.series.row_periods import period_ends
from epi_cli.data.series.rows import dated_rows
from epi_cli.data.tables.origins import opened
from epi_cli.data.tables.readers import read_table
from epi_cli.data.tables.table import Table
from epi_cli.errors import InputError
from epi_cli.progress import Progress
from epi_cli.spec.config import Config, at_key
from epi_cli.spec.schema.data import DataSpec
from epi_cli.spec.spans import Moments
from epi_cli.spec.timeline import Timeline

ANY_DATES = Timeline(date(1600, 1, 1), 250_000.0, 1.0)


def first_and_last_row(config: Config) -> Moments:
    """What `first_row` and `last_row` stand for, over all tables and within `data.from` and `data.to`.

    The last row stands for the end of its period, or under `reported_on` for the newest day of reporting.
    """
    tables, needs = config.spec.tables, Needs(list(config.spec.observe))
    if not tables or any(spec.simulate is not False for spec in tables.values()):
        raise InputError(
            "this follows the rows of a file, and there is none.",
            "Give a date or a number.",
            key=("time",),
        )
    paths = {key: config.path_at((*key, "path")).absolute() for key in tables}
    identity = repr((tables, paths, config.spec.time.unit))
    if identity not in config.files_read:
        found: list[date | float] = []
        for key, spec in tables.items():
            given = config.table_at((*key, "path"))
            with at_key(*key), opened(spec.source, spec.path, given, Progress()) as (path, _):
                table = read_table(path, landmarks(spec, needs), spec.encoding, spec.sheet)
                found += extent_of(table, spec, needs, config.spec.time.unit)
        if len({isinstance(moment, date) for moment in found}) > 1:
            raise InputError(
                "some tables have dates, and others numbers.",
                "Give the span as dates.",
                key=("time",),
            )
        config.files_read[identity] = {"first_row": min(found), "last_row": max(found)}
    moments: Moments = config.files_read[identity]
    return moments


def extent_of(
    table: Table, spec: DataSpec, needs: Needs, unit: str = "day"
) -> list[date] | list[float]:
    """The times of one table's first and last row."""
    numbers = Timeline(0.0, 1e9, 1.0, unit)
    request = Request(spec=spec, timeline=numbers, needs=needs, progress=Progress())
    # If the rows have dates this fails. For any other fault, so does the next try.
    with suppress(InputError):
        # Numbers of weeks or months beside their years would pass for days.
        chosen, _, reading = chosen_rows(table.without_notes(), request)
        columns = time_columns(chosen, reading)
        if with_year(chosen, columns, replace(reading, timeline=ANY_DATES)) == columns:
            times = list(map(numbers.clock, _days(table, request)))
            is_calendar = "year" in (spec.interval, unit) and times[0] >= 1500
            if not (is_calendar or is_date_code(times[0], columns[0])):
                return times
    dates = replace(ANY_DATES, unit=unit)
    return list(map(dates.date_of, _days(table, replace(request, timeline=dates))))


def _days(whole: Table, request: Request) -> list[float]:
    table, _, request = chosen_rows(whole.without_notes(), request)
    columns = time_columns(table, request)
    times = dated_rows(table, columns, [], request)[1]
    days, rows = np.unique(times.days, return_index=True)
    ends = days if request.spec.line_list else period_ends(times.take(rows), request)
    first, last = days.min(), ends.max()
    if request.spec.reported_on and request.publication:
        last = request.publication.days[-1]
    if request.spec.first is not None:
        first = (
            request.first
            if request.spec.line_list
            else days[days >= request.first].min(initial=np.inf)
        )
    if request.complete_to is not None:
        if request.spec.line_list and not request.spec.reported_on:
            last = request.complete_to
        elif request.spec.reported_on or request.spec.absent:
            last = min(last, request.complete_to)
        else:
            last = ends[ends <= request.complete_to].max(initial=-np.inf)
    if first > last:
        raise InputError(
            "no row is left.", "Change `data.from`, `data.to` or `data.known_on`.", key=("data",)
        )
    return [float(first), float(last)]
