"""`predict.window`: sums over the last so many days, of what is known, nowcast and forecast."""

from dataclasses import replace

import numpy as np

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
        for element, rhythm in reporting_intervals_of(plan).items():
            is_even = isinstance(rhythm, Days) and rhythm.length == rhythm.every
            if base_name(element) in names and not (is_even and days % rhythm.spacing == 0):
                raise InputError(
                    f"{element} is counted per {rhythm.unit}, which does not add up to {days} days.",
                    "Choose a whole number of its periods, or leave it out of `predict.series`.",
                    key=key,
                )
            if (taken := window_name(element, days)) in {*model.varying, *model.observations}:
                raise InputError(f"the results need the name {taken}.", "Rename yours.", key=key)
    return names


def values_over(
    own: Observations, is_counted: bool, rhythm: ReportingInterval, ends: Floats
) -> Floats:
    """A series' exact value for each of a rhythm's periods, or NaN. A count must cover just that one."""
    rows = own.on(np.union1d(own.ends, ends))
    rows = rows.take(np.searchsorted(rows.ends, ends))
    return np.where(is_counted & (rows.starts != rhythm.starts(ends)), np.nan, rows.values)


def sums_over(own: Observations, rhythm: ReportingInterval, ends: Floats, days: float) -> Floats:
    """A count's exact sums over so many days up to each of `ends`, or NaN."""
    lags = np.arange(0, days, rhythm.spacing)
    return np.asarray(np.sum([values_over(own, True, rhythm, ends - lag) for lag in lags], axis=0))


def values_or_sums(
    own: Observations, is_counted: bool, rhythm: ReportingInterval, ends: Floats, days: float | None
) -> Floats:
    """A series' own values at `ends`; or, with `days`, its sums over so many."""
    return (
        values_over(own, is_counted, rhythm, ends)
        if days is None
        else sums_over(own, rhythm, ends, days)
    )


def paths_at(plan: FitPlan, forecast: Forecast, name: str, ends: Floats) -> Floats:
    """A series' values (paths, ends): forecast, nowcast, or else as they are known. Others are NaN."""
    observations, rhythm = plan.binding.dataset.observations, forecast.intervals[name]
    members = [name] if name in observations else plan.model.strata.series_names(name)
    is_counted = members[0] in plan.counted
    known = np.sum(
        [values_over(observations[own], is_counted, rhythm, ends) for own in members], axis=0
    )
    values = np.tile(known, (len(forecast.values[name]), 1))
    for part in filter(None, (forecast.nowcast, forecast)):
        if name in part.values:
            is_there = np.isin(ends, part.times[name])
            values[:, is_there] = part.values[name][
                :, np.searchsorted(part.times[name], ends[is_there])
            ]
    return values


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
        rhythms, times, values = dict(part.intervals), dict(part.times), dict(part.values)
        for name in [own for own in part.values if base_name(own) in names]:
            rhythm, summed = part.intervals[name], window_name(name, days)
            lags = np.arange(0, days, rhythm.spacing)
            terms = [paths_at(plan, forecast, name, part.times[name] - lag) for lag in lags]
            values[summed] = np.sum(terms, axis=0)
            rhythms[summed], times[summed] = rhythm, part.times[name]
        strata = strata_with_windows(plan)
        return replace(part, intervals=rhythms, times=times, values=values, strata=strata)

    return replace(with_sums(forecast), nowcast=forecast.nowcast and with_sums(forecast.nowcast))
