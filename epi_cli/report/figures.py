"""Which figures a run gets."""

import multiprocessing
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from epi_cli.report.curves import plot_fit, plot_plan, plot_trajectories
from epi_cli.report.decisions import (
    plot_cost_effectiveness,
    plot_differences,
    plot_policies,
    plot_sensitivity,
)
from epi_cli.report.diagnosis import plot_diagnosis
from epi_cli.report.draws import plot_modes, plot_posteriors, plot_traces
from epi_cli.report.equilibria import plot_bifurcation, plot_phase_plane
from epi_cli.report.flow_diagram import plot_flow_diagram
from epi_cli.report.forecasts import plot_backtest, plot_forecast, plot_nowcast
from epi_cli.report.layout.sheets import collecting, sheet
from epi_cli.report.likelihood import plot_profile, plot_searches, plot_surprise
from epi_cli.report.matrices import plot_matrices
from epi_cli.report.outbreaks import plot_final_sizes, plot_linear_noise, plot_sample_paths
from epi_cli.report.page import caption_of
from epi_cli.report.predictive import plot_one_step, plot_prior_predictive
from epi_cli.report.reproduction import plot_reproduction
from epi_cli.report.shares import plot_advantages, plot_shares
from epi_cli.report.strata import plot_strata
from epi_cli.report.sweeps import plot_sweep
from epi_cli.report.variants import plot_variants
from epi_cli.spec.parser import across_dimension
from epi_cli.store.netcdf_file import Group, Variable, write_netcdf
from epi_cli.store.run import Run

Drawing = Callable[[Run], None]

_BY_COMMAND: dict[str, list[Drawing]] = {
    "simulate": [plot_flow_diagram, plot_sample_paths, plot_final_sizes],
    "optimize": [plot_plan],
    "diagnose": [plot_diagnosis],
}
_BY_FILE: dict[str, Drawing] = {
    "matrices.csv": plot_matrices,
    "rt.csv": plot_reproduction,
    "modes.csv": plot_modes,
    "shares.csv": plot_shares,
    "one_step.csv": plot_one_step,
    "prior_predictive.csv": plot_prior_predictive,
    "sweep.csv": plot_sweep,
    "linear_noise.csv": plot_linear_noise,
    "bifurcation.csv": plot_bifurcation,
    "phase_plane.csv": plot_phase_plane,
    "likelihood.csv": plot_surprise,
    "traces.csv": plot_searches,
    "profile.csv": plot_profile,
    "sensitivity.csv": plot_sensitivity,
}
_OF_DECISIONS: dict[str, Drawing] = {
    "contrasts.csv": plot_differences,
    "policies.csv": plot_policies,
    "acceptability.csv": plot_cost_effectiveness,
}


def drawings_of(run: Run) -> list[Drawing]:
    """What draws each figure that the run's files allow. The slowest come first."""
    command, drawings = run.manifest["command"], list[Drawing]()
    # Shares alone say nothing of how many are infected.
    is_of_shares_alone = run.has("shares.csv") and all(
        map(across_dimension, run.spec.observe.values())
    )
    has_trajectories = run.has("trajectories.csv") and not is_of_shares_alone
    if has_trajectories:
        drawings.append(plot_trajectories)
    if run.has("chains.nc"):
        if run.group("posterior").sizes["draw"] > 1:
            drawings += [plot_traces, plot_posteriors]
        if "posterior_predictive" in run.groups:
            drawings.append(plot_fit)
    if has_trajectories and run.spec.dimensions:
        drawings.append(plot_strata)
    if command in ("predict", "combine"):
        drawings.append(plot_backtest if run.is_backtest else plot_forecast)
        if run.has("nowcast.csv") and "forecasts" in run.results:
            drawings.append(plot_nowcast)
    if command == "compare-variants":
        drawings += [plot_variants] * bool(run.spec.variants) + [plot_advantages] * (
            "fit" in run.results
        )
    drawings += _BY_COMMAND.get(command, [])
    by_file = _BY_FILE | (_OF_DECISIONS if "decisions" in run.results else {})
    return drawings + [draw for name, draw in by_file.items() if run.has(name)]


def draw_figures(run: Run) -> None:
    for draw in drawings_of(run):
        draw(run)


def figures_of(run: Run) -> dict[str, Figure]:
    """The run's figures by name, in the order of its page. Nothing is saved."""
    with collecting() as figures:
        draw_figures(run)
    return {name: figures[name] for name in sorted(figures, key=partial(caption_of, run))}


def draw_in_forks(run: Run, workers: int) -> bool:
    """Draw the figures on several cores, from a process with no threads. Return whether all went well."""
    if sys.platform != "linux":  # Elsewhere, forking is not safe.
        draw_figures(run)
        return True
    drawings, context = drawings_of(run), multiprocessing.get_context("fork")
    taken = context.Value("i", 0)

    def work() -> None:
        while True:
            with taken.get_lock():
                index = taken.value
                taken.value += 1
            if index >= len(drawings):
                return
            drawings[index](run)

    forks = [context.Process(target=work) for _ in range(workers - 1)]
    for fork in forks:
        fork.start()
    try:
        work()
    finally:
        for fork in forks:
            fork.join()
    return not any(fork.exitcode for fork in forks)


def warm_up() -> None:
    """Write and draw something small, so that all that the libraries load on first use is loaded."""
    with tempfile.TemporaryDirectory() as name:
        folder, days = Path(name), np.arange("2020-01-01", "2020-01-03", dtype="datetime64[D]")
        variables = {"x": Variable(("time",), np.zeros(2), "x")}
        group = Group(variables, {"time": [0, 1], "date": ("time", days)})
        write_netcdf(folder / "chains.nc", {"posterior": group}, {})
        values = np.asarray(Run(folder).group("posterior")["x"])
        with sheet([folder / "small.png"], "Title", 1, 1, (1.0, 1.0), dpi=20) as (axes,):
            axes.plot(days, values, label="line")
