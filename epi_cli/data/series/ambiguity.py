"""Periods of counts that could be read in another way: refused, unless one way stands out."""

import re
from datetime import date

import numpy as np

from epi_cli.arrays import Floats, first_flagged
from epi_cli.data.dataset import Observations
from epi_cli.data.periods.reporting_intervals import commonest, regular_spacing, whole_months
from epi_cli.data.periods.row_times import RowTimes
from epi_cli.data.periods.spacing import evidence_of_accumulation, months_between
from epi_cli.data.request import Request
from epi_cli.data.series.ignoring import ignored_periods
from epi_cli.data.tables.table import words_of
from epi_cli.errors import InputError, listing, quoted
from epi_cli.spec.timeline import DAY_NAMES, snap

FEWEST_ONES = 5
"""Counts that are 1 this often would be 0 at times too."""
STRONG_EVIDENCE = 3.0
"""A log likelihood ratio that chance gives for under 1% of tables."""
ROLLING_TITLE = re.compile(r"(?<!\d)(7|14|seven)[ _-]?(day|tage)|rolling|moving|smoothed", re.I)
_AVERAGE = re.compile(r"\b(average|avg|(daily|weekly|monthly) mean|mean daily)\b")
DAILY_TITLE = re.compile(r"\b(daily|per day|average|avg|mean)\b")


def check_periods(
    name: str, series: Observations, times: RowTimes, is_alone: bool, request: Request
) -> None:
    """Look over a series of counts within the span. `times` are those of the same rows.

    `is_alone` says that the whole table has one row, and so shows no reporting interval.
    """
    if np.isnan(series.starts).any():
        gaps = listing((f"{gap:g}" for gap in np.unique(snap(np.diff(times.days)))), 5)
        raise InputError(
            f"the rows are unevenly spaced ({gaps} days apart), so it is unclear what period each "
            f"count of {name} covers.",
            "Set `data.interval` to that number of days, or to `previous` if each row counts "
            "everything since the row before.",
            key=("data",),
        )
    is_known = np.isfinite(series.starts)
    if is_alone and times.starts is None and request.spec.interval_of(name) is None:
        _warn_of_lone_row(name, series, request)
    if is_known.sum() < 2:
        return
    series, times = series.take(is_known), times.take(is_known)
    lengths = snap(series.ends - series.starts)
    is_named = request.spec.has_own_interval(name)
    if times.starts is None and times.dated_by is None:
        _check_bare_dates(series, times, request)
    if request.spec.interval_of(name) is None:
        _check_left_out_rows(name, series, request)
        if times.starts is None and not months_between(times.days[:-1], request.timeline):
            _note_changed_interval(name, series, lengths, request)
    elif (
        not is_named and regular_spacing(series.ends[:-1]) == lengths[-1] > np.diff(series.ends)[-1]
    ):
        raise InputError(
            f"the last row of {name} comes {np.diff(series.ends)[-1]:g} days after the one before, so "
            f"a period of {lengths[-1]:g} would overlap that.",
            f"If it is a short period, remove `data.interval`. If it does overlap, set `data.interval: "
            f"{{{name}: {lengths[-1]:g}}}`.",
            key=("data", "interval"),
        )
    if not is_named:
        is_ignored = ignored_periods(name, series.starts, series.ends, request)
        _check_blank_cells(name, series.take(~is_ignored), commonest(lengths), request)


def refuse_rolling_totals(
    name: str, series: Observations, columns: list[str], request: Request
) -> None:
    """Refuse to read as single days a column whose title speaks of several."""
    title = next(filter(ROLLING_TITLE.search, columns), None)
    if (
        title
        and request.spec.interval_of(name) is None
        and np.any(series.ends - series.starts == 1)
    ):
        raise InputError(
            f"by its title, each row of {quoted(title)} may cover several days, and not its own alone.",
            f"For totals over 7 days, set `data.interval: {{{name}: 7}}`, and multiply any average by 7. "
            f"If each row is for its own day, set `data.interval: {{{name}: 1}}`.",
            key=("data",),
        )


def refuse_daily_means(name: str, series: Observations, title: str, request: Request) -> None:
    """Refuse to read as the counts of longer periods a column whose title speaks of one day."""
    is_named = request.spec.has_own_interval(name)
    lengths = snap(series.ends - series.starts)
    lengths = lengths[np.isfinite(lengths)]
    if DAILY_TITLE.search(words_of(title)) and lengths.size and lengths.min() > 1 and not is_named:
        days = commonest(lengths)
        raise InputError(
            f"by its title, each row of {quoted(title)} may be for one day, and not for its {days:g}.",
            f"For a mean per day, multiply the series by {days:g}. For a whole period's count, set "
            f"`data.interval: {{{name}: {days:g}}}`.",
            key=("data", "series", name),
        )


def refuse_mean_prevalence(name: str, series: Observations, title: str, request: Request) -> None:
    """Refuse to read as the prevalence at a period's end a column whose title speaks of its mean."""
    is_named = request.spec.has_own_interval(name)
    gaps = snap(np.diff(series.ends))
    if _AVERAGE.search(words_of(title)) and gaps.size and gaps.min() > 1 and not is_named:
        days = commonest(gaps)
        raise InputError(
            f"by its title, each row of {quoted(title)} may be a mean over {days:g} days, and not the "
            "value on its date.",
            f"For a mean, multiply the series by {days:g}, and observe a transition that counts days, "
            "such as `bed_days: {to: Days, rate: H}` with a new compartment. For the value on its "
            f"date, set `data.interval: {{{name}: 1}}`.",
            key=("data", "series", name),
        )


def _warn_of_lone_row(name: str, series: Observations, request: Request) -> None:
    if series.starts[0] > 0:
        request.progress.warn(
            "one-row",
            f"{name} has one row, at {series.places[0]}, which is taken to cover "
            f"{request.timeline.span(series.starts[0], series.ends[0])}. Set `data.interval` to its "
            "days.",
        )


def check_weekly_dates(day: float, request: Request) -> None:
    """For weeks that are named by a bare date, such as this one.

    Calendars begin their weeks on a Sunday or a Monday, so a date on any other day ends its week. So
    does a Sunday, if the span starts at the end of one that has no row. A span that follows the rows,
    and so sets `data.from`, shows nothing.
    """
    timeline = request.timeline
    if not isinstance(timeline.start, date) or request.spec.weeks:
        return
    named = timeline.date_of(day)
    weekday, ending = DAY_NAMES[named.weekday()], timeline.span(day - 7, day)
    follows_start = day > 0 and day % 7 == 0 and request.spec.first is None
    if weekday == "Monday" or (weekday == "Sunday" and not follows_start):
        raise InputError(
            f"the rows are dated by {weekday}s, so that of {named} may be for "
            f"{timeline.span(day - 1, day + 6)} or for {ending}.",
            "Set `data.dated_by: start` for the first, or `data.dated_by: end` for the second.",
            key=("data",),
        )
    if weekday != "Saturday":
        request.progress.note(
            "bare-dates",
            f"The row of {named}, a {weekday}, is read as {ending}. If dates begin their periods, set "
            "`data.dated_by: start`.",
        )


def _check_bare_dates(series: Observations, times: RowTimes, request: Request) -> None:
    """A bare date may be the first or the last day of a week or a month."""
    timeline, day, start, end = request.timeline, times.days[0], series.starts[0], series.ends[0]
    if not isinstance(timeline.start, date):
        return
    if not whole_months(start, end, timeline):
        if np.mean(snap(np.diff(times.days)) % 7 == 0) > 0.8 and end - start > 1:
            check_weekly_dates(day, request)
        return
    if timeline.date_of(start + 1).day != 1:
        raise InputError(
            f"the row of {timeline.date_of(day)} may be for {timeline.span(start, end)}, or for its "
            "calendar month.",
            "Set `data.dated_by: end` for the first, or `data.interval: month` for the second.",
            key=("data",),
        )
    if end != day and request.spec.interval is None:
        request.progress.note(
            "bare-dates",
            f"The row of {timeline.date_of(day)} is read as {timeline.span(start, end)}. If dates end "
            "their periods, set `data.dated_by: end`.",
        )


def _check_left_out_rows(name: str, series: Observations, request: Request) -> None:
    gaps = np.flatnonzero(series.starts[1:] > series.ends[:-1])
    if not gaps.size or request.spec.absent is not None:
        return
    first = request.timeline.span(series.ends[gaps[0]], series.starts[gaps[0] + 1])
    more = f" or for {len(gaps) - 1} later stretches" if len(gaps) > 1 else ""
    lacking = f"{name} has no row for {first}{more}"
    remedy = (
        "If no row means 0, set `data.absent: zero`. If the next row includes the count, set "
        "`data.interval: previous`. If it is unknown, set `data.absent: missing`."
    )
    values, length = series.values, commonest(snap(series.ends - series.starts))
    if np.sum(values == 1) >= FEWEST_ONES and not np.any(values == 0) and len(gaps) > 2:
        raise InputError(f"{lacking}, and is often 1 but never 0.", remedy, key=("data",))
    if len(gaps) > 2 and evidence_of_accumulation(series.ends, values, length) > STRONG_EVIDENCE:
        raise InputError(f"{lacking}, and the rows after those are larger.", remedy, key=("data",))
    request.progress.warn("missing-rows", f"{lacking}, so its count there is unknown. {remedy}")


def _note_changed_interval(
    name: str, series: Observations, lengths: Floats, request: Request
) -> None:
    is_changed = np.append(False, np.diff(lengths[:-1]) != 0)
    if (row := first_flagged(is_changed)) is not None:
        day = request.timeline.moment(series.ends[row])
        request.progress.note(
            "interval-changes",
            f"{name} changes its reporting interval: the row of {day} is taken "
            f"to cover {lengths[row]:g} day(s), and the one before {lengths[row - 1]:g}. If rows are "
            f"only left out, set `data.interval: {lengths.min():g}`; if not, set it to `previous`.",
        )


def _check_blank_cells(name: str, series: Observations, length: float, request: Request) -> None:
    present = np.flatnonzero(series.is_present)
    blanks = present[-1] - present[0] + 1 - len(present) if present.size else 0
    is_alone = (
        len(present) == 1 and present[0] >= 6
    )  # One value shows no interval, but may be a week's.
    blanks = present[0] if is_alone else blanks
    if not blanks:
        return
    problem = f"{name} is blank in {blanks} rows, and the value after a blank may cover those too."
    remedy = (
        f"If it does, set `data.interval: {{{name}: {'DAYS' if is_alone else 'previous'}}}`. If it "
        f"covers only its own {length:g} day(s), set `data.interval: {{{name}: {length:g}}}`."
    )
    evidence = evidence_of_accumulation(series.ends[present], series.values[present], length)
    if evidence > STRONG_EVIDENCE and np.sum(np.diff(present) > 1) > 1:
        raise InputError(problem, remedy, key=("data",))
    if evidence > 0 or request.spec.interval == "previous" or blanks > len(present) / 2:
        request.progress.warn("blank-cells", f"{problem} It is taken not to. {remedy}")
