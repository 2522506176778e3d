"""What is forecast: the scenarios, the series and their periods, and the record of the result."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from epi_cli.analysis.bands import statistics_of
from epi_cli.analysis.checks import after_forecast
from epi_cli.analysis.diagnostics.forecasts import ForecastSeries
from epi_cli.analysis.path_summary import MAX_KEPT_VALUES
from epi_cli.arrays import Floats
from epi_cli.data.periods.reporting_intervals import ReportingInterval, reporting_interval_of
from epi_cli.data.strata.shares import rows_of_all
from epi_cli.errors import InputError, listing, suggest
from epi_cli.findings import Finding
from epi_cli.inference.plan import FitPlan
from epi_cli.lazy import pd
from epi_cli.paths.outcomes.measures import Measures
from epi_cli.progress import Progress
from epi_cli.spec.dimensions import Strata, by_base_name
from epi_cli.spec.timeline import Timeline
from epi_cli.store.netcdf import Paths
from epi_cli.store.tables import trajectory_table, with_labels

DEFAULT_HORIZON = 14.0


@dataclass(frozen=True)
class Forecast:
    timeline: Timeline
    strata: Strata
    origin: float
    intervals: dict[str, ReportingInterval]
    """Each variable's reporting interval. One that is not a fitted series takes the shortest."""
    times: dict[str, Floats]
    """By variable, the ends of its periods."""
    values: dict[str, Floats]
    """Each variable's values (paths, times). An observed series has its noise.

    Other variables may have only the first paths: see `sizes.room_for`.
    """
    series: frozenset[str] = frozenset()
    """The names among those that are series of the data, which may be named after a compartment."""
    final_sizes: Floats | None = None
    is_alive: Floats | None = None
    nowcast: Forecast | None = None
    """The eventual values of the fitted rows that may still change, on the same paths."""
    measures: Measures | None = None
    """The config's outcomes and its policies' switches, from `time.start` on."""

    def table(self, scenario: str) -> pd.DataFrame:
        table = pd.concat(
            trajectory_table(
                scenario, [name], self.times[name], self.timeline, statistics_of(values[..., None])
            )
            for name, values in self.values.items()
        )
        return with_labels(table, "variable", self.strata)

    def single_paths(self, count: int) -> Paths:
        """The first paths whole, at the times of all variables together."""
        times = np.unique(np.concatenate(list(self.times.values())))
        room = MAX_KEPT_VALUES // (len(times) * len(self.values))
        count = min(count, room, *map(len, self.values.values()))
        values = np.full((count, len(times), len(self.values)), np.nan)
        for column, (name, paths) in enumerate(self.values.items()):
            values[:, np.searchsorted(times, self.times[name]), column] = paths[:count]
        by = {
            name: self.strata.series.get(name, ())
            if name in self.series
            else self.strata.by.get(name, ())
            for name in by_base_name(self.values)
        }
        return Paths(list(self.values), times, values, replace(self.strata, by=by))


def chosen_series(plan: FitPlan) -> list[str]:
    """The series to draw, score and send to a hub: `predict.series`, or all that are fitted."""
    fitted, chosen = list(by_base_name(plan.binding.distributions)), plan.config.spec.predict.series
    with plan.config.locating():
        if not fitted:
            raise InputError(
                f"the {plan.likelihood.name} likelihood is for an outbreak that is over, so there is "
                "nothing to forecast.",
                "For one under way, count the cases per day and use trajectory or increments.",
                key=("fit", "likelihood"),
            )
        for name in chosen:
            if name not in fitted:
                remedy = suggest(name, fitted, "The fitted series are")
                raise InputError(f"{name} is not fitted.", remedy, key=("predict", "series"))
    observations = plan.binding.dataset.observations
    seen = by_base_name(name for name, rows in observations.items() if rows.is_present.any())
    unseen = [name for name in fitted if name in by_base_name(observations) and name not in seen]
    if lacking := [name for name in chosen if name in unseen]:
        with plan.config.locating():
            raise InputError(
                f"{listing(lacking)} has no value yet, so it cannot be forecast.",
                "Leave it out.",
                key=("predict", "series"),
            )
    return chosen or [name for name in fitted if name not in unseen]


def day_of_forecast(plan: FitPlan) -> float:
    """The day on which a forecast counts as made: a cut-off, a round's deadline, or the last row."""
    return plan.window.known_on if np.isfinite(plan.window.known_on) else plan.window.last


def forecast_end(plan: FitPlan, since: float) -> float:
    """The last day of a forecast whose horizon counts from `since`."""
    horizon, duration = plan.config.spec.predict.horizon, plan.model.timeline.duration
    if horizon is None and duration > since:
        return duration
    return plan.model.timeline.after(since, horizon or DEFAULT_HORIZON)


def note_hidden_inputs(plan: FitPlan, kind: str, progress: Progress) -> None:
    """Tell of each input whose later rows this `kind` of forecast cannot see."""
    for name, given in plan.model.inputs.items():
        if given.schedule and not plan.config.spec.inputs[name].known_ahead:
            progress.note(
                "input-hidden",
                f"{kind} holds the input {name} at its value at each origin. If it was known in "
                f"advance, set `inputs.{name}.known_ahead: true`.",
            )


def reporting_intervals_of(plan: FitPlan) -> dict[str, ReportingInterval]:
    """Each fitted series' reporting interval, by which its periods go on after the last fitted row."""
    observations, intervals = plan.binding.dataset.observations, dict[str, ReportingInterval]()
    for members in by_base_name(observations).values():
        seen = {name: observations[name].ends[observations[name].is_present] for name in members}
        if members[0] in plan.model.share_series:
            pooled = rows_of_all([observations[name] for name in members])
            intervals |= dict.fromkeys(members, reporting_interval_of(pooled, plan.model.timeline))
            continue
        longest = max(members, key=lambda name: len(seen[name]))
        # A stratum whose periods are among another's goes on with it, even if it has few or none.
        for name in members:
            like = longest if np.isin(seen[name], seen[longest]).all() else name
            intervals[name] = reporting_interval_of(observations[like], plan.model.timeline)
    return intervals


def check_forecast(plan: FitPlan, forecast: Forecast) -> list[Finding]:
    """What the checks find in the forecast of the chosen series."""
    names = [
        name for series in chosen_series(plan) for name in plan.model.strata.series_names(series)
    ]
    series = [
        ForecastSeries(
            output=plan.outputs[name],
            fitted=plan.binding.dataset.observations[name],
            spacing=forecast.intervals[name].spacing,
            times=forecast.times[name],
            values=forecast.values[name],
        )
        for name in names
        if name not in plan.model.share_series  # Those are bounded, and always come in late.
        and (
            plan.outputs[name].has_total or plan.binding.dataset.observations[name].is_present.any()
        )
    ]
    deadline = day_of_forecast(plan) if plan.config.spec.predict.deadline else None
    return after_forecast(plan.model, series, deadline)
