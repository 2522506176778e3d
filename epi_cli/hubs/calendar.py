"""The periods of a hub's targets: where horizon 0 ends, which horizons to write, and the season."""

import re
from dataclasses import dataclass
from datetime import date

import numpy as np

from epi_cli.arrays import Floats
from epi_cli.data.hub_tasks import SCENARIO, ModelTask, Round, is_due_given
from epi_cli.data.periods.reporting_intervals import Days, Months, ReportingInterval, calendar_weeks
from epi_cli.errors import InputError, listing
from epi_cli.forecasting.forecast import day_of_forecast, forecast_end, reporting_intervals_of
from epi_cli.hubs.formulas import Formula
from epi_cli.hubs.rules import dates_listed, horizons_of
from epi_cli.inference.plan import FitPlan
from epi_cli.progress import Progress
from epi_cli.spec.schema.predict import HubSpec

_SUNDAY = 6
_KEY = ("predict", "hub")
MOST_DAYS_TO_SEASON = 182


@dataclass(frozen=True)
class Calendar:
    """The periods of one target. Times are days on the fit's clock."""

    interval: ReportingInterval
    reference: float
    """The round's date."""
    zero: float
    """The end of the period of horizon 0."""

    def ends(self, horizons: range | list[int]) -> Floats:
        number = round((self.zero - self.interval.anchor) / self.interval.spacing)
        return self.interval.ends(number + np.array(horizons, np.float64))

    def horizon_of(self, day: float) -> int:
        """The horizon of the period that holds a day."""
        end = self.interval.ends_covering(day - 1e-6, day)[0]
        return round(float(end - self.zero) / self.interval.spacing)


def summed_days(
    spec: HubSpec, plan: FitPlan, member: str, reported: ReportingInterval
) -> int | None:
    """The days in each sum: 7 for daily counts that are sent by week, and otherwise None."""
    is_daily = isinstance(reported, Days) and reported.length == reported.every == 1
    return 7 if spec.weekly and is_daily and plan.outputs[member].adds_over_time else None


def calendar_of(
    spec: HubSpec, plan: FitPlan, series: list[str], rules: Round | None, progress: Progress
) -> Calendar:
    """The calendar of a target that is worked out from these series, or else from outcomes."""
    intervals, timeline = reporting_intervals_of(plan), plan.model.timeline
    found = {
        intervals[member] for name in series for member in plan.model.strata.series_names(name)
    }
    if len(found) > 1:
        raise InputError(
            f"the strata of {listing(series)} differ in their periods.",
            "Give all of them the same ones.",
        )
    reported = found.pop() if found else next(iter(intervals.values()))
    last_weekday = _last_weekday(rules)
    for name in series:
        _check_periods(spec, plan, name, reported, last_weekday, progress)
    weeks = calendar_weeks("iso" if last_weekday == "Sunday" else "mmwr", timeline)
    interval = weeks if spec.weekly else reported
    if spec.reference_date is None:
        day = day_of_forecast(plan)
        zero = float(interval.ends_covering(day - 1e-6, day)[0])
        return Calendar(interval, zero, zero)
    reference = timeline.day(spec.reference_date)
    calendar = Calendar(
        interval, reference, _end_of_horizon_zero(spec, plan, interval, reference, rules)
    )
    _refuse_hindsight(spec, plan, calendar)
    return calendar


def _last_weekday(rules: Round | None) -> str:
    """The day on which a hub's weeks end."""
    days = (
        {date.fromisoformat(text).weekday() for text in rules.allowed("target_end_date")}
        if rules
        else ()
    )
    return "Sunday" if days == {_SUNDAY} else "Saturday"


def _refuse_hindsight(spec: HubSpec, plan: FitPlan, calendar: Calendar) -> None:
    """Refuse rows of the periods that the round is to forecast."""
    timeline, last, key = plan.model.timeline, plan.window.last, (*_KEY, "due")
    if max(calendar.reference, calendar.zero) < last - calendar.interval.spacing:
        raise InputError(
            f"the fit has rows up to {timeline.moment(last)}, long after the reference date, since the "
            f"deadline is taken to be {spec.deadline}.",
            "Set this to the days from the reference date to the last on which data could be used.",
            key=key,
        )
    is_dated = any(rows.reports for rows in plan.binding.dataset.observations.values())
    first_ahead = float(calendar.ends([1])[0])
    if last >= first_ahead and not (is_dated or is_due_given(plan.config)):
        raise InputError(
            f"horizon 1 ends on {timeline.moment(first_ahead)}, before the deadline, and the data "
            f"have it. "
            "They do not say whether it was published by then.",
            f"If it was not, set this to {first_ahead - 1 - calendar.reference:g}. If it was, set it to "
            f"{spec.days_to_deadline}.",
            key=key,
        )


def _check_periods(
    spec: HubSpec,
    plan: FitPlan,
    series: str,
    interval: ReportingInterval,
    last_weekday: str,
    progress: Progress,
) -> None:
    timeline = plan.model.timeline
    is_calendar = isinstance(interval, Months) or interval.spacing in (1, 7)
    if not isinstance(timeline.start, date) or not is_calendar or plan.window.last % 1:
        raise InputError(
            "the hub format needs data by day, week, month or year, with dates.",
            "Give `time.start` as a date, and rows for such periods.",
        )
    weekday = f"{timeline.date_of(interval.anchor):%A}"
    is_other_week = interval.spacing == 7 and weekday != last_weekday
    periods = f"weeks that end on {weekday}s" if is_other_week else f"{interval.unit}s"
    if spec.weekly and (is_other_week or interval.spacing > 7):
        raise InputError(
            f"this asks for weeks that end on {last_weekday}s, but {series} comes in {periods}.",
            "Remove it, to keep the data's own periods.",
            key=(*_KEY, "weekly"),
        )
    first = plan.model.strata.series_names(series)[0]
    if spec.weekly and interval.spacing == 1 and not plan.outputs[first].adds_over_time:
        progress.note(
            "hub-level",
            f"{series} counts no events, so hub.csv has its value on each {last_weekday} and no "
            f"weekly sum.",
        )
    if is_other_week and spec.tasks is None:
        progress.warn(
            "hub-weekday", f"hub.csv has {series} in {periods}. US hubs take only Saturdays."
        )


def refuse_weeks_of_shares(plan: FitPlan, formula: Formula, units: str) -> None:
    """A week's share of visits is neither the sum of its days' shares, nor its last day's."""
    if not (formula.is_plain and re.search("percent|proportion", units, re.IGNORECASE)):
        return
    (series,) = formula.series
    if reporting_intervals_of(plan)[plan.model.strata.series_names(series)[0]].spacing == 1:
        raise InputError(
            f"the hub takes {series} as a week's {units}, which does not follow from that of each day.",
            "Give the series by week. Or fit the counts of the part and of the whole, and give "
            "their ratio "
            "as the target's `value`.",
            key=(*_KEY, "weekly"),
        )


def _end_of_horizon_zero(
    spec: HubSpec, plan: FitPlan, interval: ReportingInterval, reference: float, rules: Round | None
) -> float:
    def end_from(day: float) -> float:
        return float(interval.ends_covering(day - 1e-6, day)[0])

    date_of, day = plan.model.timeline.date_of, reference + (spec.horizon_zero or 0)
    if end_from(day) == day:
        return day
    counts_from_one = (
        rules is not None
        and "1" in rules.allowed("horizon")
        and "0" not in rules.allowed("horizon")
    )
    if spec.horizon_zero is None and counts_from_one and end_from(day - 1) == day - 1:
        return day - 1
    problem = (
        f"{date_of(day):%A %Y-%m-%d} is not the last day of a {interval.unit} of the forecast. The next "
        f"such day is {date_of(end_from(day)):%A %Y-%m-%d}."
    )
    is_listed = rules is not None and spec.reference_date in rules.reference_dates()
    if not is_listed and spec.horizon_zero is None:
        raise InputError(
            problem,
            "Give the round's own date, and not its deadline. If that is right, check `data.dated_by`, "
            "or say where horizon 0 ends with `predict.hub.horizon_zero`.",
            key=(*_KEY, "reference_date"),
        )
    ends = interval.ends_between(reference - 2 * interval.spacing, reference + interval.spacing)
    choices = [f"{end - reference:g} for {date_of(end)}" for end in ends]
    raise InputError(
        problem,
        f"The hub's README says where horizon 0 ends. Set this to the days from the reference date: "
        f"{listing(choices)}. If the hub's periods end on other days, check `data.dated_by`.",
        key=(*_KEY, "horizon_zero"),
    )


def horizons_to_write(
    spec: HubSpec,
    plan: FitPlan,
    calendar: Calendar,
    formula: Formula,
    task: ModelTask | None,
    end: float,
) -> list[int]:
    """The horizons of a task or of a round; or without either, those up to day `end`."""
    if not formula.is_by_horizon:
        return []
    members = [member for name in formula.series for member in plan.model.strata.series_names(name)]
    last, interval = plan.window.last, calendar.interval
    if spec.reference_date is None:
        if spec.weekly and end < interval.ends_covering(last, last)[0]:
            raise InputError(
                "the forecast ends before the next Saturday.", "Lengthen `predict.horizon`."
            )
        end = reporting_intervals_of(plan)[members[0]].ends_covering(last, end)[-1]
        # No hub asks for this round, so a period that is over and complete is left out.
        reported_to = plan.binding.dataset.observations[members[0]].reported_to
        known_to = min(last, reported_to) if plan.completeness else last
        horizons = range(_last_horizon(calendar, end) + 1)
        return [
            each
            for each, day in zip(horizons, calendar.ends(horizons), strict=True)
            if day > known_to
        ]
    is_limited = plan.config.spec.predict.horizon is not None
    is_over = not is_limited and plan.model.timeline.duration == calendar.reference
    most = _last_horizon(
        calendar, calendar.reference if is_over else forecast_end(plan, calendar.reference)
    )
    if task is None:
        return list(range(most + 1))
    # An optional horizon is written if its value is still to come, or may still change.
    shares = filter(None, map(plan.shares_of, members))
    first_open = min((float(each.ends.min(initial=np.inf)) for each in shares), default=np.inf)
    least = calendar.horizon_of(min(first_open, last + 1))
    if not formula.is_plain:  # A change from horizon -1, or a running total, has no sense before 0.
        least = max(least, 0)
    return horizons_of(task, interval.spacing, least, most if is_limited else None)


def _last_horizon(calendar: Calendar, end: float) -> int:
    return len(calendar.interval.ends_between(calendar.zero - 1e-6, end)) - 1


def season_of(spec: HubSpec, plan: FitPlan, calendar: Calendar, rules: Round) -> range:
    """The horizons of the season: as given, or those whose dates the hub lists, or a scenario round's."""
    timeline, key = plan.model.timeline, (*_KEY, "season")
    days = [spec.season.first, spec.season.last] if spec.season else dates_listed(rules)
    horizons = [calendar.horizon_of(timeline.day(day)) for day in days]
    if not horizons and rules.allowed(SCENARIO):
        horizons = [int(text) for text in rules.allowed("horizon")]
    if not horizons:
        raise InputError(
            "the hub's tasks do not say when its season is.",
            "Give `{from: DATE, to: DATE}`.",
            key=key,
        )
    season = range(min(horizons), max(horizons) + 1)
    first, last = calendar.ends([season[0], season[-1]])
    if not first - MOST_DAYS_TO_SEASON <= calendar.reference <= last + MOST_DAYS_TO_SEASON:
        raise InputError(
            f"the season runs from {timeline.moment(first)} to {timeline.moment(last)}, which is far "
            f"from this round.",
            "Give the tasks.json of this round's season, or leave out the targets that need one.",
            key=key if spec.season else (*_KEY, "tasks"),
        )
    return season
