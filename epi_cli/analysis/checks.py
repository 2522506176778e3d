"""Every check that applies at each point of a run, as findings with a severity.

A command calls these, and never a single check. So a check that is listed here reaches them all.
"""

from collections.abc import Mapping
from dataclasses import replace

from epi_cli.analysis.diagnostics import fits, forecasts
from epi_cli.analysis.diagnostics.delayed_rates import refuse_misleading_rates
from epi_cli.analysis.diagnostics.delays import refuse_long_delays, sample_delays
from epi_cli.analysis.diagnostics.inputs import refuse_unshared_counts, uncovered_inputs
from epi_cli.analysis.diagnostics.likely_mistakes import data_mistakes, model_mistakes
from epi_cli.analysis.diagnostics.policies import refuse_weighted_counts
from epi_cli.analysis.diagnostics.rates import refuse_wrong_units
from epi_cli.analysis.diagnostics.step_error import step_error
from epi_cli.analysis.nowcasting.reporting_gaps import reporting_gaps
from epi_cli.analysis.path_summary import PathSummary
from epi_cli.arrays import Floats
from epi_cli.data.dataset import Dataset
from epi_cli.findings import Finding, Severity, found
from epi_cli.model.structure import Model
from epi_cli.paths.simulate import Simulator


def _of_model(model: Model, end: float) -> list[Finding]:
    """For a model that is run up to day `end`."""
    delays = sample_delays(model)
    refuse_long_delays(model, delays, end)
    refuse_misleading_rates(model, delays)
    refuse_wrong_units(model)
    refuse_unshared_counts(model)
    refuse_weighted_counts(model)
    return [*model_mistakes(model), *uncovered_inputs(model, end)]


def before_simulation(model: Model) -> list[Finding]:
    return _of_model(model, model.timeline.duration)


def after_simulation(simulator: Simulator) -> list[Finding]:
    if not simulator.solver.is_stochastic:
        complaint = (
            step_error(simulator)
            if simulator.settings.dt and "dt" in simulator.solver.options
            else ""
        )
    elif simulator.model.delayed_rates:
        complaint = step_error(replace(simulator, is_mean=True))
    else:
        complaint = ""
    return found(Severity.WARNING, "step-too-long", filter(None, [complaint]))


def before_fit(model: Model, read: Dataset, fitted: Dataset) -> list[Finding]:
    """Warnings before a fit. `read` has every series of its rows, and `fitted` those that are scored."""
    refuse_weighted_counts(model, fitted)
    return [
        *_of_model(model, read.last),
        *data_mistakes(model, fitted),
    ]


def after_fit(
    model: Model,
    fitted: Dataset,
    replicated: Mapping[str, Floats],
    seed: int,
    hidden_paths: PathSummary | None = None,
) -> list[Finding]:
    """Findings on a fit, from each series' replicates (draws, rows) and a filter's `hidden_paths`."""
    return [
        *found(
            Severity.FAILURE,
            "population-drift",
            fits.population_drift(model, hidden_paths) if hidden_paths else (),
        ),
        *found(Severity.MAJOR, "reporting-gap", reporting_gaps(model, fitted)),
        *found(Severity.MAJOR, "short-cycle", fits.unseen_seasons(model, fitted)),
        *found(Severity.MAJOR, "poor-fit", fits.poor_fits(fitted, replicated, seed)),
        *found(Severity.MAJOR, "outliers", fits.odd_rows(model, fitted, replicated)),
    ]


def after_forecast(
    model: Model, series: list[forecasts.ForecastSeries], deadline: float | None
) -> list[Finding]:
    """Findings on a forecast. `deadline` is the last day for data, if it is for a hub's round."""
    stale = [] if deadline is None else forecasts.stale_data(series, deadline, model.timeline)
    return [
        *found(
            Severity.MAJOR,
            "large-quantiles",
            forecasts.implausible_quantiles(series, model.timeline),
        ),
        *found(Severity.MAJOR, "stale-data", stale),
    ]
