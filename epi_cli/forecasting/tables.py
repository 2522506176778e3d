"""The tables that are kept of a forecast, besides `forecast.csv`."""

from __future__ import annotations

import numpy as np

from epi_cli.analysis.bands import quantiles, statistics_of
from epi_cli.analysis.scores import HUB_LEVELS
from epi_cli.arrays import Floats
from epi_cli.data.dataset import Observations
from epi_cli.data.periods.reporting_intervals import Months, ReportingInterval
from epi_cli.data.strata.shares import as_shares
from epi_cli.forecasting.forecast import Forecast, chosen_series
from epi_cli.forecasting.windows import (
    shown_series,
    sums_over,
    values_or_sums,
    values_over,
    window_name,
)
from epi_cli.inference.plan import FitPlan
from epi_cli.lazy import pd
from epi_cli.spec.dimensions import base_name, by_base_name
from epi_cli.spec.timeline import Timeline, snap
from epi_cli.store.run import Run
from epi_cli.store.tables import trajectory_table, with_labels

QUANTILE_COLUMNS = [f"q{level:g}" for level in HUB_LEVELS]
RECENT_DAYS, RECENT_PERIODS = 84, 12
"""`known.csv` goes back by the longer of these."""


def hub_quantiles(paths: Floats) -> Floats:
    """From values (paths, times) to their quantiles (times, hub levels)."""
    return np.column_stack(quantiles(paths.T.copy(), list(HUB_LEVELS)))


def _horizons(interval: ReportingInterval, days: Floats, timeline: Timeline) -> Floats:
    """The time ahead. Months count at their mean length, so that like horizons are scored together."""
    if not isinstance(interval, Months):
        return snap(days / timeline.unit_days)
    months = np.ceil((days - 3) / interval.spacing)
    days = np.where(days > 0, months.clip(1), months) * interval.spacing
    return np.round(days / timeline.unit_days, 0 if timeline.unit == "day" else 6)


def row_keys(part: Forecast, name: str, made_on: float) -> dict[str, object]:
    """The columns that say which value each row of one element's forecast is about."""
    times, timeline = part.times[name], part.timeline
    return {
        "series": name,
        "origin": timeline.clock(made_on),
        "horizon": _horizons(part.intervals[name], times - made_on, timeline),
        "time": timeline.clock(times),
        "date": timeline.dates(times),
    }


def quantile_table(plan: FitPlan, forecast: Forecast, made_on: float) -> pd.DataFrame:
    """The rows of `quantiles.csv`: every level of each shown series, in its nowcast and its forecast."""
    tables, shown = [], shown_series(plan)
    for kind, part in ("nowcast", forecast.nowcast), ("forecast", forecast):
        for name in [key for key in (part.values if part else ()) if base_name(key) in shown]:
            assert part is not None
            times = part.times[name]
            columns = row_keys(part, name, made_on)
            columns |= {"days": snap(times - part.intervals[name].starts(times)), "kind": kind}
            columns |= zip(QUANTILE_COLUMNS, hub_quantiles(part.values[name]).T, strict=True)
            tables.append(pd.DataFrame(columns))
    return with_labels(pd.concat(tables), "series", forecast.strata)


def known_rows(plan: FitPlan, name: str) -> Observations:
    """One stratum's rows. If it has dates of report, they are as the fit saw them."""
    if (distribution := plan.binding.distributions.get(name)) and distribution.whole:
        members = distribution.whole.members
        return as_shares(
            {member: plan.binding.dataset.observations[member] for member in members}, [members]
        )[name]
    series = plan.data.dataset.observations[name]
    return plan.binding.dataset.observations[name] if series.reports else series


def known_history(
    plan: FitPlan, forecast: Forecast, name: str, window: int | None = None
) -> tuple[Floats, Floats]:
    """The ends of a stratum's periods up to the origin, and the best guess at each value that there was.

    That is the nowcast's median for a value that was incomplete. With a `window`, the values are sums.
    """
    interval, nowcast = forecast.intervals[name], forecast.nowcast
    label = name if window is None else window_name(name, window)
    past = interval.ends_between(-1e-6, forecast.origin)
    history = values_or_sums(known_rows(plan, name), name in plan.counted, interval, past, window)
    if nowcast and label in nowcast.values:
        medians = np.median(nowcast.values[label], axis=0)
        history[np.isin(past, nowcast.times[label])] = medians[np.isin(nowcast.times[label], past)]
    return past, history


def known_table(plan: FitPlan, forecast: Forecast, made_on: float) -> pd.DataFrame:
    """The rows of `known.csv`: the recent values as they were taken to be at one origin."""
    tables, clock = [], forecast.timeline.clock
    for series in chosen_series(plan):
        for name in plan.model.strata.series_names(series):
            past, history = known_history(plan, forecast, name)
            reach = max(RECENT_DAYS, RECENT_PERIODS * forecast.intervals[name].spacing)
            is_kept = (past > made_on - reach) & ~np.isnan(history)
            columns = {"series": name, "origin": clock(made_on), "time": clock(past[is_kept])}
            columns |= {"date": forecast.timeline.dates(past[is_kept]), "value": history[is_kept]}
            tables.append(pd.DataFrame(columns))
    return with_labels(pd.concat(tables), "series", forecast.strata)


def fitted_table(plan: FitPlan, fit: Run, forecast: Forecast, scenario: str) -> pd.DataFrame:
    """The rows of `fitted.csv`: the fit's own replicates of the rows that it saw.

    A likelihood that goes from row to row has none that leads up to the forecast.
    """
    if plan.binding.replicate or "posterior_predictive" not in fit.groups:
        return pd.DataFrame()
    replicated, timeline, tables = fit.series_in("posterior_predictive"), forecast.timeline, []
    for series, members in by_base_name(replicated).items():
        elements = {name: replicated[name] for name in members if replicated[name].size}
        if (
            series not in chosen_series(plan)
            or not elements
            or members[0] in plan.model.share_series
        ):
            continue
        if members != [series] and series in forecast.values and len(elements) == len(members):
            first, *others = elements.values()
            elements[series] = sum(others, first)  # At the times that all strata have.
        for name, values in elements.items():
            times = timeline.days_at(values[values.dims[-1]].values)
            if len(times):
                statistics = statistics_of(values.values.reshape(-1, len(times), 1))
                tables.append(trajectory_table(scenario, [name], times, timeline, statistics))
    return with_labels(pd.concat(tables), "variable", forecast.strata) if tables else pd.DataFrame()


def nowcast_table(plan: FitPlan, forecast: Forecast, scenario: str) -> pd.DataFrame:
    """The rows of `nowcast.csv`: those of a forecast, and last what has been `reported` so far."""
    nowcast, days = forecast.nowcast, plan.config.spec.predict.window
    assert nowcast is not None
    observations, reported = plan.binding.dataset.observations, {}
    for name in [element for element in nowcast.values if base_name(element) in plan.completeness]:
        members = [name] if name in observations else plan.model.strata.series_names(name)
        ends, interval = nowcast.times[name], nowcast.intervals[name]
        parts = [observations[member] for member in members]
        values = [values_over(rows, False, interval, ends) for rows in parts]
        reported[name] = np.sum(values, axis=0)
        if days and window_name(name, days) in nowcast.values:
            sums = [sums_over(rows, interval, ends, days) for rows in parts]
            reported[window_name(name, days)] = np.sum(sums, axis=0)
    column = np.concatenate([reported[name] for name in nowcast.values])
    return nowcast.table(scenario).assign(reported=column)
