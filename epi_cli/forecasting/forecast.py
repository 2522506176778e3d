"""What is forecast: the scenarios, the series and their periods, and the record of the result."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from epi_cli.analysis.bands import statistics_of
from epi_cli.analysis.checks import after_forecast
from epi_cli.analysis.diagnostics.forecasts import ForecastSeries
from epi_cli.arrays import Floats
from epi_cli.data.periods.reporting_intervals import ReportingInterval, reporting_interval_of
from epi_cli.errors import InputError, listing, suggest
from epi_cli.findings import Finding
from epi_cli.inference.plan import FitPlan, model_to_fit
from epi_cli.lazy import pd
from epi_cli.model.changes import BASE_SCENARIO, forecast_scenario
from epi_cli.model.copies import write_out
from epi_cli.model.names import texts_in_use
from epi_cli.model.structure import Model
from epi_cli.progress import Progress
from epi_cli.spec.config import Config, at_key
from epi_cli.spec.dimensions import Strata, by_base_name
from epi_cli.spec.document import Entry
from epi_cli.spec.fields import as_list
from epi_cli.spec.timeline import Timeline
from epi_cli.store.tables import trajectory_table, with_labels

DEFAULT_HORIZON = 14.0
_CHANGEABLE = ("parameters", "model", "observe", "derived", "introductions", "inputs")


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
    """Each variable's values (paths, times). An observed series has its noise."""
    final_sizes: Floats | None = None
    is_alive: Floats | None = None
    nowcast: Forecast | None = None
    """The eventual values of the fitted rows that may still change, on the same paths."""

    def table(self, scenario: str) -> pd.DataFrame:
        table = pd.concat(
            trajectory_table(
                scenario, [name], self.times[name], self.timeline, statistics_of(values[..., None])
            )
            for name, values in self.values.items()
        )
        return with_labels(table, "variable", self.strata)


def forecast_scenarios(config: Config) -> dict[str, Config]:
    """The config as it was fitted, and then each what-if."""
    scenarios = {name: forecast_scenario(config, name) for name in config.spec.scenarios}
    for name, scenario in scenarios.items():
        with scenario.locating():
            copies = write_out(scenario.spec)
        used = copies.names_behind(texts_in_use(copies.spec), through_priors=False)
        added = ("changes", len(config.spec.changes))
        idle = [
            key
            for key, changes in copies.changes.items()
            if changes[-1].layer == added and key not in used
        ]
        keys = [
            key for key in config.spec.scenarios[name] if key.partition(".")[0] not in _CHANGEABLE
        ]
        with config.locating(), at_key("scenarios", name):
            if name == BASE_SCENARIO and config.spec.scenarios[name]:
                raise InputError(
                    "in a forecast, this is the name of the fit as it stands.", "Rename it."
                )
            if keys or idle:
                raise InputError(
                    f"a forecast cannot change {listing([*keys, *idle])} from its start on.",
                    f"Its scenarios can change the rates and the noise, through {listing(_CHANGEABLE)}.",
                )
            _refuse_partial_changes(config, scenario)
    return {BASE_SCENARIO: config} | scenarios


def _refuse_partial_changes(config: Config, scenario: Config) -> None:
    """New values for only some strata would put the config's own in place of the others' estimates."""

    def leaves(entry: Entry) -> set[int]:
        if not isinstance(entry.value, dict | list):
            return {id(entry)}
        parts = entry.value.values() if isinstance(entry.value, dict) else entry.value
        return {leaf for part in parts for leaf in leaves(part)}

    added = scenario.spec.changes[len(config.spec.changes) :]
    for name, written in (item for change in added for item in change.items()):
        if isinstance(written, str) or not written.by or name not in config.spec.priors:
            continue
        fitted = config.document.closest(("parameters", name, "values"))
        key = ("changes", len(config.spec.changes), name, "values")
        if leaves(fitted) & leaves(scenario.document.closest(key)):
            example = f'ifelse({as_list(written.by)[0]} == "LABEL", VALUE, {name})'
            raise InputError(
                f"{name} is estimated, and this gives new values for only some of its strata.",
                f"To keep the estimates of the others, write `parameters.{name}: '{example}'`.",
            )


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
    return chosen or fitted


def day_of_forecast(plan: FitPlan) -> float:
    """The day on which a forecast counts as made: a cut-off, a round's deadline, or the last row."""
    return plan.window.known_on if np.isfinite(plan.window.known_on) else plan.window.last


def forecast_end(plan: FitPlan, since: float) -> float:
    """The last day of a forecast whose horizon counts from `since`."""
    horizon, duration = plan.config.spec.predict.horizon, plan.model.timeline.duration
    if horizon is None and duration > since:
        return duration
    return since + (horizon or DEFAULT_HORIZON)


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
    observations, intervals = plan.binding.dataset.observations, {}
    for members in by_base_name(observations).values():
        seen = {name: observations[name].ends[observations[name].is_present] for name in members}
        longest = max(members, key=lambda name: len(seen[name]))
        # A stratum whose periods are among another's goes on with it, even if it has few or none.
        for name in members:
            like = longest if np.isin(seen[name], seen[longest]).all() else name
            intervals[name] = reporting_interval_of(observations[like], plan.model.timeline)
    return intervals


def scenario_model(
    plan: FitPlan, config: Config, made_on: float, end: float | None = None
) -> Model:
    """A scenario's model, carried on to day `end`. Its changes hold from the day when it is made."""
    window = replace(
        plan.window,
        forecast_end=end,
        fitted_changes=len(plan.config.spec.changes),
        changes_from=made_on if made_on > plan.window.last else -np.inf,
    )
    return model_to_fit(config, plan.likelihood, window)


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
    ]
    deadline = day_of_forecast(plan) if plan.config.spec.predict.deadline else None
    return after_forecast(plan.model, series, deadline)
