"""Which figures a run gets."""

from epi_cli.report.curves import plot_fit, plot_plan, plot_trajectories
from epi_cli.report.diagnosis import plot_diagnosis
from epi_cli.report.draws import plot_draws
from epi_cli.report.equilibria import plot_bifurcation, plot_phase_plane
from epi_cli.report.flow_diagram import plot_flow_diagram
from epi_cli.report.forecasts import plot_backtest, plot_forecast, plot_nowcast
from epi_cli.report.likelihood import plot_profile, plot_searches, plot_surprise
from epi_cli.report.matrices import plot_matrices
from epi_cli.report.outbreaks import (
    plot_final_sizes,
    plot_linear_noise,
    plot_sample_paths,
)
from epi_cli.report.reproduction import plot_reproduction
from epi_cli.report.strata import plot_strata
from epi_cli.report.sweeps import plot_sweep
from epi_cli.report.variants import plot_variants
from epi_cli.store.run import Run


def draw_figures(run: Run) -> None:
    """Draw every figure that the run's files allow."""
    if run.has("trajectories.csv"):
        plot_trajectories(run)
        if run.dimensions:
            plot_strata(run)
    if run.has("matrices.csv"):
        plot_matrices(run)
    if run.manifest["command"] == "compare-variants":
        plot_variants(run)
    if run.manifest["command"] == "simulate":
        plot_flow_diagram(run)
        plot_sample_paths(run)
        plot_final_sizes(run)
    if run.manifest["command"] in ("predict", "combine"):
        (plot_backtest if "origins" in run.results else plot_forecast)(run)
        if run.has("nowcast.csv") and "forecasts" in run.results:
            plot_nowcast(run)
    if run.manifest["command"] == "optimize":
        plot_plan(run)
    if run.manifest["command"] == "diagnose":
        plot_diagnosis(run)
    if run.has("rt.csv"):
        plot_reproduction(run)
    if run.has("sweep.csv"):
        plot_sweep(run)
    if run.has("linear_noise.csv"):
        plot_linear_noise(run)
    if run.has("bifurcation.csv"):
        plot_bifurcation(run)
    if run.has("phase_plane.csv"):
        plot_phase_plane(run)
    if run.has("likelihood.csv"):
        plot_surprise(run)
    if run.has("traces.csv"):
        plot_searches(run)
    if run.has("profile.csv"):
        plot_profile(run)
    if run.has("chains.nc"):
        if "posterior_predictive" in run.chains:
            plot_fit(run)
        if run.chains["posterior"].sizes["draw"] > 1:
            plot_draws(run)
