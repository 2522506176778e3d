"""`predict.window`: sums over the last so many days, of what is known, nowcast and forecast."""

from dataclasses import replace

import numpy as np

from epi_cli.analysis.bands import LEVELS
from epi_cli.arrays import Floats
from epi_cli.data.dataset import Observations
from epi_cli.data.periods.reporting_intervals import Days, ReportingInterval
from epi_cli.errors import InputError
from epi_cli.forecasting.forecast import Forecast, chosen_series, reporting_intervals_of
from epi_cli.inference.plan import FitPlan
from epi_cli.spec.dimensions import Strata, base_name


def window_name(element: str, days: int) -> str:
    name = base_name(element)
    return f"{name}_{days}d{element.removeprefix(name)}"


def windowed_series(plan: FitPlan) -> list[str]:
    """The chosen series that get sums. Each of their periods must go into the window evenly."""
    days = plan.config.spec.predict.window
    if days is None:
        return []
    events = {base_name(name) for name in plan.counted if plan.outputs[name].adds_over_time}
    names = [name for name in chosen_series(plan) if name in events]
    model, key = plan.model, ("predict", "window")
    with plan.config.locating():
        if not names:
            raise InputError("no series that is forecast counts events.", "Remove this.", key=key)
        for element, interval in reporting_intervals_of(plan).items():
            is_even = isinstance(interval, Days) and interval.length == interval.every
            if base_name(element) in names and not (is_even and days % interval.spacing == 0):
                raise InputError(
                    f"{element} is counted per {interval.unit}, which does not add up to {days} days.",
                    "Choose a whole number of its periods, or leave it out of `predict.series`.",
                    key=key,
                )
            if (taken := window_name(element, days)) in {*model.varying, *model.observations}:
                raise InputError(f"the results need the name {taken}.", "Rename yours.", key=key)
    return names


def values_over(
    series: Observations, is_counted: bool, interval: ReportingInterval, ends: Floats
) -> Floats:
    """A series' exact value in each period up to `ends`, or NaN. A count must cover just that period."""
    rows = series.on(np.union1d(series.ends, ends))
    rows = rows.take(np.searchsorted(rows.ends, ends))
    return np.where(is_counted & (rows.starts != interval.starts(ends)), np.nan, rows.values)


def sums_over(
    series: Observations, interval: ReportingInterval, ends: Floats, days: float
) -> Floats:
    """A count's exact sums over so many days up to each of `ends`, or NaN."""
    lags = np.arange(0, days, interval.spacing)
    terms = [values_over(series, True, interval, ends - lag) for lag in lags]
    return np.asarray(np.sum(terms, axis=0))


def values_or_sums(
    series: Observations,
    is_counted: bool,
    interval: ReportingInterval,
    ends: Floats,
    days: float | None,
) -> Floats:
    """A series' own values at `ends`; or, with `days`, its sums over so many."""
    if days is None:
        return values_over(series, is_counted, interval, ends)
    return sums_over(series, interval, ends, days)


def paths_at(plan: FitPlan, forecast: Forecast, name: str, ends: Floats) -> Floats:
    """A series' values (paths, ends): forecast, nowcast, or else as they are known. Others are NaN."""
    observations, interval = plan.binding.dataset.observations, forecast.intervals[name]
    members = [name] if name in observations else plan.model.strata.series_names(name)
    is_counted = members[0] in plan.counted
    terms = [values_over(observations[member], is_counted, interval, ends) for member in members]
    known = np.full(len(ends), np.nan) if name in plan.model.share_series else np.sum(terms, axis=0)
    values = np.tile(known, (len(forecast.values[name]), 1))
    for part in filter(None, (forecast.nowcast, forecast)):
        if name in part.values:
            is_there = np.isin(ends, part.times[name])
            values[:, is_there] = part.values[name][
                :, np.searchsorted(part.times[name], ends[is_there])
            ]
    return values


def horizon_totals(plan: FitPlan, forecast: Forecast) -> dict[str, dict[str, float]]:
    """For each chosen count, the quantiles of its sum over the whole forecast, and the days in that."""
    totals = {}
    for name in chosen_series(plan):
        output = next(each for each in plan.outputs.values() if base_name(each.name) == name)
        if name not in forecast.values or not output.adds_over_time:
            continue
        ends = forecast.times[name]
        starts = forecast.intervals[name].starts(ends)
        if len(ends) > 1 and np.array_equal(starts[1:], ends[:-1]):
            sums = forecast.values[name].sum(axis=1)
            quantiles = {key: float(np.quantile(sums, level)) for key, level in LEVELS.items()}
            totals[name] = {"days": float(ends[-1] - starts[0]), **quantiles}
    return totals


def shown_series(plan: FitPlan) -> list[str]:
    """The chosen series, and then their sums."""
    days = plan.config.spec.predict.window or 0
    return [*chosen_series(plan), *(window_name(name, days) for name in windowed_series(plan))]


def strata_with_windows(plan: FitPlan) -> Strata:
    strata, days = plan.model.strata, plan.config.spec.predict.window or 0
    names = [name for name in windowed_series(plan) if name in strata.series]
    sums = {window_name(name, days): strata.series[name] for name in names}
    return replace(strata, series={**strata.series, **sums})


def with_windows(plan: FitPlan, forecast: Forecast) -> Forecast:
    """The forecast and its nowcast, with a further series for each count's sums."""
    days, names = plan.config.spec.predict.window, windowed_series(plan)
    if days is None:
        return forecast

    def with_sums(part: Forecast) -> Forecast:
        intervals, times, values = dict(part.intervals), dict(part.times), dict(part.values)
        for name in [element for element in part.values if base_name(element) in names]:
            interval, summed = part.intervals[name], window_name(name, days)
            lags = np.arange(0, days, interval.spacing)
            terms = [paths_at(plan, forecast, name, part.times[name] - lag) for lag in lags]
            values[summed] = np.sum(terms, axis=0)
            intervals[summed], times[summed] = interval, part.times[name]
        strata = strata_with_windows(plan)
        series = part.series | {window_name(name, days) for name in names}
        return replace(
            part, intervals=intervals, times=times, values=values, strata=strata, series=series
        )

    return replace(with_sums(forecast), nowcast=forecast.nowcast and with_sums(forecast.nowcast))
