"""Figures of simulated outbreaks, and of the theory beside them."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from epi_cli.report.canvas import INK, clock, colour, number_axis, panels, time_axis
from epi_cli.report.curves import MAX_PANELS, draw_bands
from epi_cli.store.run import Run

SAMPLE_PATHS = 20


def _random_scenarios(run: Run) -> list[str]:
    scenarios = run.results["scenarios"].items()
    return [name for name, results in scenarios if results["replicates"] > 1][:MAX_PANELS]


def panel_title(run: Run, scenario: str) -> str:
    return scenario if len(run.results["scenarios"]) > 1 else ""


def plot_sample_paths(run: Run) -> None:
    scenarios = _random_scenarios(run)
    if not scenarios or not run.has("trajectories.nc"):
        return
    stored = {variable.attrs["long_name"]: variable for variable in run.paths.data_vars.values()}
    with panels(run, "paths", "Sample paths", len(scenarios), 2, (4.4, 3.0)) as grid:
        for axes, scenario in zip(grid, scenarios, strict=True):
            results = run.results["scenarios"][scenario]
            names = (
                results["theory"]["infected"]
                if "theory" in results
                else list(results["final_state"])[:1]
            )
            scenario_axis, _, time, *_ = stored[names[0]].dims
            arrays = [stored[n].sel({scenario_axis: scenario}).values[:SAMPLE_PATHS] for n in names]
            values = np.sum(
                [array.reshape(*array.shape[:2], -1).sum(axis=2) for array in arrays], axis=0
            )
            is_output = ~np.isnan(values[0])
            x = clock(run, run.paths[time].values[is_output])
            axes.plot(x, values.T[is_output], color=colour(0), lw=0.7, alpha=0.6)
            axes.set(title=panel_title(run, scenario), ylabel=f"Individuals in {' + '.join(names)}")
            time_axis(run, axes)


def plot_final_sizes(run: Run) -> None:
    scenarios = [
        name for name in _random_scenarios(run) if "final_size" in run.results["scenarios"][name]
    ]
    if not scenarios:
        return
    with panels(run, "final_size", "Final size", len(scenarios), 2, (4.4, 3.0)) as grid:
        for axes, scenario in zip(grid, scenarios, strict=True):
            draw_final_sizes(run, axes, scenario)
            axes.set_title(panel_title(run, scenario))


def draw_final_sizes(run: Run, axes: Axes, scenario: str, least: float = 0) -> None:
    """Draw the final sizes from a given size up, with any exact distribution that the run has."""
    outcomes = run.table("outcomes.csv").query("scenario == @scenario and final_size >= @least")
    outcomes = outcomes[(outcomes[run.dimensions] == "").all(axis=1)]
    edges = draw_histogram(axes, outcomes["final_size"].to_numpy(), "simulated")
    if run.has("final_size_law.csv"):
        law = run.table("final_size_law.csv").query(
            "scenario == @scenario and final_size >= @least"
        )
        if len(law):
            chances = law["probability"] / law["probability"].sum()
            exact, _ = np.histogram(law["final_size"], edges, weights=chances)
            axes.stairs(exact, edges, color=INK, lw=1.2, label="exact law of a finished outbreak")
    axes.set_xlabel("Cases by the end, initial ones included")


def draw_histogram(axes: Axes, values: np.ndarray, label: str | None = None) -> np.ndarray:
    """Shares of the values, in bins that each hold equally many integers. Return the edges."""
    width = max(1.0, np.ceil(np.ptp(values) / 50))
    edges = np.floor(values.min()) - 0.5 + width * np.arange(np.ptp(values) // width + 3)
    shares = np.histogram(values, edges)[0] / len(values)
    axes.stairs(shares, edges, fill=True, color=colour(0), alpha=0.6, label=label)
    axes.set_ylabel("Share of paths")
    number_axis(axes.xaxis, 5)
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    return np.asarray(edges)


def plot_linear_noise(run: Run) -> None:
    table = run.table("linear_noise.csv")
    groups = list(table.groupby(["scenario", "variable"], sort=False))[:MAX_PANELS]
    simulated = run.trajectories.groupby(["scenario", "variable"], sort=False)
    with panels(
        run, "linear_noise", "Linear noise approximation", len(groups), 3, (3.0, 2.0)
    ) as grid:
        for axes, ((scenario, name), rows) in zip(grid, groups, strict=True):
            x = clock(run, rows["time"])
            draw_bands(axes, x, rows, colour(0))
            if scenario in _random_scenarios(run):
                bands = simulated.get_group((scenario, name))
                axes.plot(x, bands["q05"], "--", color=INK, lw=0.9, label="simulated 90% interval")
                axes.plot(x, bands["q95"], "--", color=INK, lw=0.9)
            axes.set(title=f"{name} {panel_title(run, str(scenario))}", ylabel="Individuals")
            time_axis(run, axes)
