"""Every check that applies at each point of a run, as findings with a severity.

A command calls these, and never a single check. So a check that is listed here reaches them all.
"""

from collections.abc import Iterable, Mapping

from epi_cli.analysis.diagnostics import fits, forecasts
from epi_cli.analysis.diagnostics.delays import early_rows, refuse_long_delays, sample_delays
from epi_cli.analysis.diagnostics.likely_mistakes import data_mistakes, model_mistakes
from epi_cli.analysis.diagnostics.step_error import step_error
from epi_cli.analysis.findings import Finding, Severity, found
from epi_cli.analysis.nowcasting.reporting_gaps import reporting_gaps
from epi_cli.analysis.path_summary import PathSummary
from epi_cli.arrays import Floats
from epi_cli.data.dataset import Dataset
from epi_cli.model.strata.inputs import held_inputs
from epi_cli.model.structure import Model
from epi_cli.paths.simulate import Simulator
from epi_cli.progress import Progress


def warn_of(findings: Iterable[Finding], progress: Progress) -> None:
    for finding in findings:
        progress.warn(finding.text)


def _of_model(model: Model, end: float, rows: Dataset | None = None) -> list[Finding]:
    """For a model that is run up to day `end`. `rows` are data that have a past before the start."""
    delays = sample_delays(model)
    refuse_long_delays(model, delays, end)
    return [
        *found(Severity.WARNING, "model", model_mistakes(model)),
        *found(Severity.WARNING, "inputs", held_inputs(model.inputs, model.timeline, end)),
        *found(Severity.WARNING, "delays", early_rows(model, delays, rows) if rows else ()),
    ]


def before_simulation(model: Model) -> list[Finding]:
    findings = _of_model(model, model.timeline.duration)
    if any(phase.restart for phase in model.spec.phases.values()):
        text = "A simulation has no data, so its phases do not restart."
        findings.append(Finding("restart", text, severity=Severity.WARNING))
    return findings


def after_simulation(simulator: Simulator) -> list[Finding]:
    is_fixed_step = "dt" in simulator.solver.options and not simulator.solver.is_stochastic
    complaint = step_error(simulator) if is_fixed_step else ""
    return found(Severity.WARNING, "step", filter(None, [complaint]))


def before_fit(model: Model, read: Dataset, fitted: Dataset, is_synthetic: bool) -> list[Finding]:
    """Warnings before a fit. `read` has every series of its rows, and `fitted` those that are scored."""
    return [
        *_of_model(model, read.last, None if is_synthetic else fitted),
        *found(Severity.WARNING, "data", data_mistakes(model, fitted)),
        *found(Severity.WARNING, "reporting gap", reporting_gaps(model, read)),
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
            "population",
            fits.population_drift(model, hidden_paths) if hidden_paths else (),
        ),
        *found(Severity.MAJOR, "reporting gap", reporting_gaps(model, fitted)),
        *found(Severity.MAJOR, "seasons", fits.unseen_seasons(model, fitted)),
        *found(Severity.MAJOR, "noise", fits.poor_fits(fitted, replicated, seed)),
        *found(Severity.MAJOR, "odd values", fits.odd_rows(model, fitted, replicated)),
    ]


def after_forecast(
    model: Model, series: list[forecasts.ForecastSeries], deadline: float | None
) -> list[Finding]:
    """Findings on a forecast. `deadline` is the last day for data, if it is for a hub's round."""
    stale = [] if deadline is None else forecasts.stale_data(series, deadline, model.timeline)
    return [
        *found(
            Severity.MAJOR, "quantiles", forecasts.implausible_quantiles(series, model.timeline)
        ),
        *found(Severity.MAJOR, "stale data", stale),
    ]
