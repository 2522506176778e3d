"""Which figures a run gets."""

from epi_cli.report.curves import plot_fit, plot_trajectories
from epi_cli.report.draws import plot_posteriors, plot_traces
from epi_cli.store.run import Run


def draw_figures(run: Run) -> None:
    """Draw every figure that the run's files allow."""
    if run.has("trajectories.csv"):
        plot_trajectories(run)
    if run.has("chains.nc"):
        if "posterior_predictive" in run.chains:
            plot_fit(run)
        if run.chains["posterior"].sizes["draw"] > 1:
            plot_traces(run)
            plot_posteriors(run)
