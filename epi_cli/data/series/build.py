"""From tables to a dataset: the steps, in order."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from epi_cli.arrays import Floats, Mask, first_flagged
from epi_cli.data.dataset import Dataset, Observations
from epi_cli.data.periods.row_times import TIME_COLUMNS, RowTimes, read_times, time_columns
from epi_cli.data.periods.wide import TIME, VALUE, is_wide, lengthen
from epi_cli.data.request import Needs, Request
from epi_cli.data.series.absent import with_zeros
from epi_cli.data.series.averaging import average_rows
from epi_cli.data.series.counting import count_cases, count_events
from epi_cli.data.series.expressions import Formulas, columns_in, compute, value_columns
from epi_cli.data.series.frame import Frame
from epi_cli.data.series.observing import observe
from epi_cli.data.series.repeats import (
    label_columns,
    long_format_remedy,
    repeated_rows,
    series_named_in,
)
from epi_cli.data.series.reports.additions import add_reports, count_reports
from epi_cli.data.series.reports.publication import known_rows
from epi_cli.data.series.reports.revisions import Revisions
from epi_cli.data.series.row_periods import INTERVAL_WORDS
from epi_cli.data.series.rows import dated_rows, select
from epi_cli.data.series.summing import refuse_added_rates, sum_rows
from epi_cli.data.tables.numbers import Bounds, read_column
from epi_cli.data.tables.table import Table
from epi_cli.errors import InputError, listing, quoted, suggest
from epi_cli.spec.config import at_key
from epi_cli.spec.schema.data import DataSpec
from epi_cli.spec.timeline import Timeline


def landmarks(spec: DataSpec, needs: Needs) -> list[str]:
    """Column names that the config leads one to expect."""
    values = value_columns(spec.series, needs.names)
    return [
        *(spec.time_columns or TIME_COLUMNS),
        *spec.where,
        *spec.excepted,
        *spec.by.values(),
        *values,
        *filter(None, [spec.published, spec.target]),
    ]


def build_dataset(whole: Table, request: Request) -> Dataset:
    """The series of one table: choose its rows, read their times and numbers, and find their periods."""
    return dataset_of(*chosen_rows(whole, request))


def chosen_rows(whole: Table, request: Request) -> tuple[Table, Table, Request]:
    """The rows that `where` chooses, with one for each time; all the rows; and how to read them."""
    if not len(whole):
        raise InputError("the table has a header but no rows.", "Add some.", place=whole.origin)
    table = select(whole, request)
    if is_wide(table, request.spec):
        table = whole = _lengthened(table, request)
        if TIME not in request.spec.time_columns:
            request = request.with_keys(time=TIME)
    if request.spec.published:
        table, request = known_rows(table, request)
        whole = table  # Rows that came later must not show how far the file reaches.
    return table, whole, request


def dataset_of(table: Table, whole: Table, request: Request) -> Dataset:
    """The series of some rows. The `whole` table shows how far the file's times reach."""
    columns = time_columns(table, request)
    spec, events = request.spec, request.needs.events
    is_listed = events and not (spec.series or table.find(events) is not None)
    if spec.line_list or is_listed:
        frame, formulas = _counted(table, columns, request)
    else:
        frame, formulas = _tabulated(table, whole, columns, request)
    _check_names(spec, list(formulas.trees))
    observations = observe(frame, formulas, request)
    left_out = len(frame.places) - max(len(series.ends) for series in observations.values())
    if left_out and not spec.line_list:
        table.notes.append(
            f"{left_out} rows lie outside the span or have no value, and are left out"
        )
    elif spec.line_list and (cases := _cases_outside(frame, request)):
        table.notes.append(f"{cases:g} case(s) lie outside the span, and are left out")
    helpers = frozenset(other for used in formulas.series_in.values() for other in used) | {
        name for series, text in spec.series.items() for name in columns_in(text) if name != series
    }
    return Dataset(
        observations=observations,
        notes=table.notes,
        helpers=helpers,
        covariates=request.needs.covariates,
    )


def _cases_outside(frame: Frame, request: Request) -> float:
    is_outside = (frame.times.days < request.first) | (frame.times.days > request.last)
    return float(next(iter(frame.columns.values())).low[is_outside].sum()) if frame.columns else 0.0


def _lengthened(table: Table, request: Request) -> Table:
    """A wide table has one series, so it needs no naming if the config observes just one."""
    table, names = lengthen(table), request.needs.names
    if not request.spec.series and len(names) == 1:
        table.header[table.header.index(VALUE)] = names[0]
    return table


def _counted(table: Table, columns: list[str], request: Request) -> tuple[Frame, Formulas]:
    """A table in which each row is one case or one event."""
    spec, events = request.spec, request.needs.events
    name = events or str(spec.line_list)
    table, times = dated_rows(table, columns, [], request)
    if events:
        _refuse_events_outside(table, times.days, request.timeline)
        frame = count_events(table, times.days, name)
    elif spec.reported_on:
        frame = count_reports(table, times, name, request)
    else:
        frame = count_cases(table, times, name, request)
    counts = Table.of(f"the count of {table.origin}", [name], [])
    formulas = Formulas(spec.series or _default_series(counts, [], request.needs), counts)
    return frame.under_names(name, formulas.columns), formulas


def _tabulated(
    table: Table, whole: Table, columns: list[str], request: Request
) -> tuple[Frame, Formulas]:
    """A table whose rows hold numbers."""
    spec, needs = request.spec, request.needs
    expressions = spec.series or _default_series(table, columns, needs, or_none=True)
    formulas = Formulas(expressions, table)
    wanted = [*formulas.columns, *_interval_columns(table, spec)]
    table, times = dated_rows(table, columns, wanted, request)
    times = _prevalence_as_dated(times, columns[0], request)
    times = _surveys_as_dated(times, not needs.counted & formulas.trees.keys(), request)
    order = np.argsort(times.days, kind="stable")
    table, times = table.take(order), times.take(order)
    if needs.events:
        _refuse_events_outside(table, times.days, request.timeline)
    is_repeated = np.zeros(len(table), dtype=bool)
    if not (spec.sum_rows or spec.average_rows or spec.published):
        is_repeated = repeated_rows(table, times, columns, wanted, request)
    if not expressions:
        raise _no_series(table, columns, request)

    def behind(series: frozenset[str]) -> set[str]:
        names = [name for name in formulas.trees if name in series and formulas.keeps_whole(name)]
        return {column for name in names for column in formulas.columns_behind[name]}

    integers = behind(needs.whole)
    is_unused = _beyond_reach(times, request)
    forms = {
        name: request.number_format(name in integers, name in formulas.percentages)
        for name in wanted
    }
    values = {name: read_column(table, name, form, is_unused) for name, form in forms.items()}
    if spec.sum_rows:
        values |= {
            name: compute(tree, values) for name, tree in formulas.take_out_products().items()
        }
        refuse_added_rates(table, times, columns, formulas, request)
    if spec.reported_on:
        file_days = _times_in(whole, columns, np.unique(times.days), request)
        return add_reports(table, times, columns, values, file_days, request), formulas

    def frame_of(rows: Mask, request: Request) -> Frame:
        chosen = {name: Bounds(low[rows], high[rows]) for name, (low, high) in values.items()}
        if spec.average_rows:
            return average_rows(table.take(rows), times.take(rows), chosen)
        if not spec.sum_rows:
            return _one_row_each(table.take(rows), times.take(rows), chosen, is_repeated[rows])
        counts, totals = integers | behind(needs.counted), formulas.running_totals
        titles = [*columns, *filter(None, [spec.as_of])]
        return sum_rows(table.take(rows), times.take(rows), titles, chosen, counts, totals, request)

    revisions = Revisions(table, times, columns, values, request) if spec.as_of else None
    frame = frame_of(
        revisions.holding_on(np.inf) if revisions else np.ones(len(table), bool), request
    )
    if spec.absent == "zero":
        file_days = _times_in(whole, columns, frame.times.days, request)
        frame = with_zeros(frame, file_days, formulas.running_totals, table.origin, request)
    return revisions.with_history(frame, values, frame_of) if revisions else frame, formulas


def _one_row_each(
    table: Table, times: RowTimes, values: dict[str, Bounds], is_repeated: Mask
) -> Frame:
    firsts = np.unique(times.days, return_index=True)[1]
    kept = {
        name: Bounds(*(np.where(is_repeated, np.nan, side)[firsts] for side in bounds))
        for name, bounds in values.items()
    }
    return Frame(times.take(firsts), kept, table.places(firsts))


def _prevalence_as_dated(times: RowTimes, column: str, request: Request) -> RowTimes:
    """Under a header such as `Week starting`, prevalence may be that of the very day or of the week."""
    if request.needs.counted or request.spec.dated_by or times.dated_by != "start":
        return times
    if np.diff(np.unique(times.days)).min(initial=np.inf) > 1:
        raise InputError(
            f"each value may hold on the day in {quoted(column)}, or at the end of the period that "
            "begins then.",
            "Set `data.dated_by: end` for the first, or `data.dated_by: start` for the second.",
            key=("data",),
        )
    return replace(times, dated_by="end")


def _surveys_as_dated(times: RowTimes, is_prevalence: bool, request: Request) -> RowTimes:
    """Prevalence in rows that give their first and last day may be of all the days between."""
    if request.spec.dated_by == "middle":
        if times.starts is None or not is_prevalence:
            raise InputError(
                "only prevalence can hold at the middle, and only of periods that its rows give.",
                "Name each row's first and last day under `data.time`, in a table with no counts.",
                key=("data", "dated_by"),
            )
        return RowTimes(np.ceil((times.starts + times.days) / 2), dated_by="end")
    if not is_prevalence or times.starts is None or times.interval or request.spec.dated_by:
        return times
    if (longest := np.max(times.days - times.starts, initial=0)) > 2:
        raise InputError(
            f"each value may be of its whole period of up to {longest:g} days, as in a survey, or of "
            "the last day.",
            "Set `data.dated_by: middle` for the first, or `data.dated_by: end` for the second.",
            key=("data",),
        )
    return times


def _beyond_reach(times: RowTimes, request: Request) -> Mask:
    """The rows outside the span, apart from the last one before it, which a `diff` would read."""
    before = times.days[times.days < request.first].max(initial=-np.inf)
    return np.asarray((times.days < before) | (times.days > request.last))


def _times_in(whole: Table, columns: list[str], days: Floats, request: Request) -> Floats:
    """The distinct times in the whole file, of which `where` may have chosen only `days`."""
    if request.spec.where or request.spec.excepted:
        with suppress(InputError):
            others = read_times(whole.without_notes(), columns, request.quiet()).days
            days = np.union1d(days, others[~np.isnan(others)])
    return days


def _interval_columns(table: Table, spec: DataSpec) -> list[str]:
    given = spec.interval.values() if isinstance(spec.interval, dict) else [spec.interval]
    names = [name for name in given if isinstance(name, str) and name not in INTERVAL_WORDS]
    for name in names:
        if table.find(name) is None:
            raise InputError(
                f"{quoted(name)} is neither a kind of period nor a column.",
                suggest(name, INTERVAL_WORDS, "Give a number of days, a column of them, or one of"),
                key=("data", "interval"),
            )
    return names


def _default_series(
    table: Table, columns: list[str], needs: Needs, or_none: bool = False
) -> dict[str, str]:
    taken = [None, *map(table.find, columns)]
    found = {name: name for name in needs.names if table.find(name) not in taken}
    if not found and not or_none:
        raise InputError(
            f"no column of {table.origin} is called {listing(needs.names)}.",
            f"Name the columns to use under `data.series`. It has {listing(table.header)}.",
            key=("data",),
        )
    return found


def _no_series(table: Table, columns: list[str], request: Request) -> InputError:
    remedy = f"Name the columns to use under `data.series`. It has {listing(table.header)}."
    for label in label_columns(table, columns, []):
        if series_named_in(table, label, request) and not request.spec.where:
            remedy = long_format_remedy(table, label, columns, [], request)
    return InputError(
        f"no column of {table.origin} is called {listing(request.needs.names)}.",
        remedy,
        key=("data",),
    )


def _check_names(spec: DataSpec, series: list[str]) -> None:
    for key, given in (
        ("repair", spec.repair),
        ("ignore", spec.ignore),
        ("lookahead", spec.lookahead),
        ("interval", spec.interval),
    ):
        if isinstance(given, dict) and (unknown := [n for n in given if n not in series]):
            remedy = suggest(unknown[0], series, "The series are")
            raise InputError("there is no such series.", remedy, key=("data", key, unknown[0]))


def _refuse_events_outside(table: Table, days: Floats, timeline: Timeline) -> None:
    if (row := first_flagged((days < 0) | (days > timeline.duration))) is not None:
        raise InputError(
            f"{table.place(row)} is on {timeline.label(days[row])}, outside the span.",
            "The span must hold the whole outbreak, from the first infection on.",
            key=("time",),
        )


def joined(datasets: list[Dataset], needs: Needs, timeline: Timeline) -> Dataset:
    """The series of several tables as one dataset. A series may go on in a later table."""
    observations: dict[str, Observations] = {}
    for index, dataset in enumerate(datasets):
        for name, series in dataset.observations.items():
            if name in observations:
                with at_key("data", index):
                    series = _continued(
                        name, observations[name], series, name in needs.counted, timeline
                    )
            observations[name] = series
    return Dataset(
        observations,
        notes=[note for dataset in datasets for note in dataset.notes],
        helpers=frozenset().union(*(dataset.helpers for dataset in datasets)),
        covariates=needs.covariates,
    )


def _continued(
    name: str, first: Observations, second: Observations, is_counted: bool, timeline: Timeline
) -> Observations:
    if first.reports or second.reports:
        raise InputError(
            f"two tables give {name}, and one has dates of report.",
            "Give the series different names, or put all of its rows in one table.",
        )
    parts = [part.take(part.is_present) for part in (first, second)]
    both = Observations(
        starts=np.concatenate([part.starts for part in parts]),
        ends=np.concatenate([part.ends for part in parts]),
        low=np.concatenate([part.low for part in parts]),
        high=np.concatenate([part.high for part in parts]),
        places=[place for part in parts for place in part.places],
        lookahead=max(first.lookahead, second.lookahead),
    )
    order = np.argsort(both.ends, kind="stable")
    both, is_second = both.take(order), order >= len(parts[0].ends)
    overlaps = is_counted & np.isfinite(both.starts[1:]) & (both.starts[1:] < both.ends[:-1])
    clashes = (np.diff(both.ends) == 0) | (overlaps & (is_second[1:] != is_second[:-1]))
    if (row := first_flagged(clashes)) is not None:
        raise InputError(
            f"two tables give {name} for {timeline.label(both.ends[row])}: {both.places[row]} and "
            f"{both.places[row + 1]}.",
            "Give the series different names, or end one with `to` and begin the other with `from`.",
        )
    return both
