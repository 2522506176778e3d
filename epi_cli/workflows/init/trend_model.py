"""The model that `epi init --data` writes: a damped trend, with what else the series calls for.

Its constants were chosen by backtests on published series, which `benchmarks/tables.py` repeats.
"""

import math

import numpy as np

from epi_cli.arrays import Floats
from epi_cli.data.dataset import Observations
from epi_cli.data.inspection.reading import Reading
from epi_cli.spec.timeline import DAY_NAMES, Timeline
from epi_cli.workflows.init.config_text import DraftModel

DAYS_OF_DAILY_DATA, PERIODS_OF_OTHER_DATA = 84, 26
"""How much of the past is fitted. Older rows say little about the next few weeks."""
DAYS_OF_A_CENSUS, DAYS_BETWEEN_CENSUS_KNOTS = 56, 4
"""A daily census, as of the people in hospital, has so little noise that it shows a turn in days."""
WEEKS_OF_A_SCHEDULE = 3
LEAST_DAYS_OF_A_CYCLE, MOST_DAYS_OF_A_CYCLE = 364, 4 * 364
"""How much of the past before the fitted rows a yearly cycle needs, and how much it is learnt from."""
_MODEL_NAMES = {
    *(
        "Cumulative",
        "incidence",
        "level",
        "usual",
        "pull",
        "damping",
        "pace",
        "size",
        "noise",
        "expected",
    ),
    *("weekday", "mean_weekday", "season", "holidays", "near_new_year", "trend", "own", "own_pace"),
    *(name.lower() for name in DAY_NAMES),
}


def period_of(ends: Floats) -> int:
    """The usual days between the latest rows."""
    return max(round(float(np.median(np.diff(ends)[-8:]))), 1)


def fitted_days(ends: Floats) -> int:
    period = period_of(ends)
    return DAYS_OF_DAILY_DATA if period < 7 else PERIODS_OF_OTHER_DATA * period


def trend_model(
    reading: Reading, total: Observations, timeline: Timeline, last_row: float
) -> DraftModel:
    """The span, the knots and the centres of some priors, from the series' periods and size.

    `total` is the series over all strata, and `last_row` the day that this word will stand for.
    """
    series, period, end = reading.series, period_of(total.ends), total.ends[-1]
    is_daily, has_weekdays = period < 7, series.counts_events and period == 1
    is_census = is_daily and series.is_whole and not series.counts_events
    every = DAYS_BETWEEN_CENSUS_KNOTS if is_census else max(period, 7)
    days = _days_to_fit(reading, total, every)
    fitted = total.take(total.ends > end - days)
    first = max(end - days, total.starts[0] if series.counts_events else total.ends[0] - 1)
    choices = [f"The rows from {timeline.moment(first + 1)} on are fitted (time.start)."]
    # The knots fall on the end of the last period, which may lie after the date of its row.
    before, horizon = days - round(end - last_row), 14 if is_daily else 4 * period

    cycle_before, earlier = None, _rows_for_a_cycle(reading, total, days)
    if len(earlier):
        cycle_before = before + period * math.ceil((end - days - earlier[0]) / period + 1)
        choices.append(
            f"A yearly cycle is learnt from the earlier rows, since {timeline.moment(earlier[0])} "
            "(fit.priors_from)."
        )
    weekdays = weekday_pattern(timeline, fitted) if has_weekdays else {}
    noise = _scatter(fitted.values)
    highest = _levels(reading, total.take(total.ends >= min([*earlier[:1], fitted.ends[0]]))).max()
    settings = {
        "series": series,
        "dimension": reading.dimension,
        "labels": reading.labels,
        "pooling": _pooling(reading),
        "before": before,
        "after": horizon + period + max(round(end - last_row), 0),
        "cycle_before": cycle_before,
        "every": every,
        "horizon": horizon,
        "step": 1 if is_daily else period,
        "is_daily": is_daily,
        "has_reports": _has_reports(reading),
        "has_holidays": series.counts_events and period <= 7,
        "weekdays": weekdays,
        "busiest": max(weekdays, key=weekdays.__getitem__, default=""),
        "log_usual": round(math.log(np.mean(_levels(reading, fitted))), 1),
        "high": float(f"{highest / 2:.2g}"),
        "log_part": round(-math.log(len(reading.labels) or 1), 1) if series.is_whole else 0,
        "noise": noise,
        "log_noise": round(math.log(noise), 1),
    }
    return DraftModel("own_data.yaml.jinja", settings, choices, names=frozenset(_MODEL_NAMES))


def _has_reports(reading: Reading) -> bool:
    return bool({"as_of", "reported_on"} & reading.keys.keys())


def _days_to_fit(reading: Reading, total: Observations, every: int) -> int:
    """A whole number of the days between knots, unless that would cut a period in two."""
    most, end = fitted_days(total.ends), total.ends[-1]
    if reading.dimension:  # Many labels say as much in fewer rows, and take longer.
        most = most * 3 // 5
    elif every == DAYS_BETWEEN_CENSUS_KNOTS:
        most = DAYS_OF_A_CENSUS
    if not reading.series.counts_events:
        return every * math.ceil(min(most, end - total.ends[0] + 1) / every)
    if period_of(total.ends) == 1:
        most = min(most, days_of_present_schedule(total, DAYS_OF_DAILY_DATA))
    days = every * math.ceil(min(most, end - total.starts[0]) / every)
    is_cut = (total.starts < end - days) & (total.ends > end - days)
    return math.ceil(end - total.starts[is_cut][0]) if is_cut.any() else days


def _rows_for_a_cycle(reading: Reading, total: Observations, days_fitted: int) -> Floats:
    """The ends of the earlier weeks or months, if they are enough to show a yearly cycle."""
    period, until = period_of(total.ends), total.ends[-1] - days_fitted
    ends = total.ends[(total.ends <= until) & (total.ends > until - MOST_DAYS_OF_A_CYCLE)]
    can_pool = not reading.dimension or _pooling(reading) is not None
    is_enough = 7 <= period <= 31 and len(ends) * period >= LEAST_DAYS_OF_A_CYCLE
    return np.asarray(ends) if is_enough and can_pool else np.zeros(0)


def _pooling(reading: Reading) -> str | None:
    """The keys under `data` that make one series of all labels, after a comma; or None if none do."""
    if "line_list" in reading.keys or "sum_rows" in reading.keys:
        return ""
    if "as_of" in reading.keys:  # Labels that were last revised on different days have no sum.
        return None
    return ", sum_rows: true" if reading.series.is_whole else ", average_rows: true"


def _levels(reading: Reading, rows: Observations) -> Floats:
    """The rows on the scale of the model's `level`: counts a day, values, or the odds of shares."""
    series, values = reading.series, rows.values
    if series.ceiling:
        return values / np.maximum(series.ceiling - values, 0.01 * series.ceiling)
    if series.counts_events:
        values = values / (rows.ends - rows.starts)
    return values + 0.02 * series.is_whole


def _scatter(values: Floats) -> float:
    """The sd of the logs about their trend. Second differences of noise have six times its variance."""
    bends = np.diff(np.log(values[values > 0]), 2)
    return max(float(np.sqrt(np.mean(bends**2) / 6)), 0.01) if len(bends) else 0.2


def days_of_present_schedule(counts: Observations, most: int) -> int:
    """How long the weekdays that now have no reports have had none, as when an agency drops weekends."""
    weeks = np.full((most // 7, 7), np.nan)  # From the last day backwards.
    ages = np.round(counts.ends[-1] - counts.ends).astype(int)
    weeks.flat[ages[ages < weeks.size]] = counts.high[ages < weeks.size]
    recent = weeks[:WEEKS_OF_A_SCHEDULE]
    if np.nansum(recent) < 5 * recent.size:  # Zeros may then be chance.
        return weeks.size
    has_reports = (weeks[:, (recent == 0).all(axis=0)] > 0).any(axis=1)
    return 7 * int(np.argmax(np.append(has_reports, True)))


def weekday_pattern(timeline: Timeline, counts: Observations) -> dict[str, float]:
    """The log of each weekday's mean count over the busiest one's."""
    values = counts.values / (counts.ends - counts.starts)
    weekdays = np.array([timeline.date_of(day).weekday() for day in counts.ends])
    means = np.array(
        [values[weekdays == day].mean() if day in weekdays else values.mean() for day in range(7)]
    )
    logs = np.log((means + 0.1) / (means.max() + 0.1))
    return {
        name.lower(): round(float(log), 1) + 0.0 for name, log in zip(DAY_NAMES, logs, strict=True)
    }
