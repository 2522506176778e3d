"""Figures of the ODE's equilibria."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from epi_cli.report.canvas import INK, colour, number_axis, panels
from epi_cli.report.curves import MAX_PANELS
from epi_cli.report.outbreaks import panel_title
from epi_cli.store.run import Run

_LINES = {"stable": "-", "unstable": "--", "neutral": ":"}


def plot_bifurcation(run: Run) -> None:
    scenarios = list(run.table("bifurcation.csv").groupby("scenario", sort=False))[:MAX_PANELS]
    with panels(run, "bifurcation", "Equilibria", len(scenarios), 2, (4.4, 3.2)) as grid:
        for axes, (scenario, table) in zip(grid, scenarios, strict=True):
            draw_bifurcation(axes, table)
            axes.set_title(panel_title(run, str(scenario)))


def draw_bifurcation(axes: Axes, table: pd.DataFrame) -> None:
    values, table = np.unique(table["value"]), table.sort_values("infected", ascending=False)
    table["branch"] = table.groupby(["value", "kind", "stability"]).cumcount()
    # Where branches meet, the equilibrium is neutral: each is drawn up to there.
    meetings = table[table["stability"] == "neutral"].groupby("value")["infected"].min()
    for (kind, stability, _), rows in table.groupby(["kind", "stability", "branch"]):
        branch = pd.Series(rows["infected"].to_numpy(), rows["value"]).reindex(values)
        if len(rows) > 1:
            shade, label = colour(int(kind == "endemic")), f"{kind}, {stability}"
            axes.plot(
                values, branch.fillna(meetings), _LINES[str(stability)], color=shade, label=label
            )
    axes.set(xlabel=table["parameter"].iloc[0], ylabel="Infected at equilibrium")
    number_axis(axes.yaxis, 5)


def plot_phase_plane(run: Run) -> None:
    scenarios = list(run.table("phase_plane.csv")["scenario"].unique())[:MAX_PANELS]
    with panels(run, "phase_plane", "Phase plane", len(scenarios), 2, (3.6, 3.2)) as grid:
        for axes, scenario in zip(grid, scenarios, strict=True):
            draw_phase_plane(run, axes, scenario)
            axes.set_title(panel_title(run, scenario))


def draw_phase_plane(run: Run, axes: Axes, scenario: str) -> None:
    """The ODE's flow, the run's median path, and each equilibrium with its eigenvectors."""
    field = run.table("phase_plane.csv", ("scenario", "across", "up"))
    field = field[field["scenario"] == scenario]
    names = [field[end].iloc[0] for end in ("across", "up")]
    u, v = (
        np.ma.masked_invalid(field.pivot(index="y", columns="x", values=d)) for d in ("dx", "dy")
    )
    x, y = (np.linspace(field[c].min(), field[c].max(), field[c].nunique()) for c in "xy")
    style: Any = {"color": "#BBBBBB", "linewidth": 0.6, "density": 0.8, "arrowsize": 0.7}
    axes.streamplot(x, y, u, v, **style)
    paths = run.trajectories[run.trajectories["scenario"] == scenario].groupby("variable")["median"]
    axes.plot(*(paths.get_group(name) for name in names), color=colour(0), label="path")
    results, spans = run.results["scenarios"][scenario], np.ptp([x, y], axis=1)
    for equilibrium in results.get("theory", {}).get("equilibria", ()):
        _draw_equilibrium(axes, equilibrium, names, spans)
    margins = 0.1 * spans[:, None] * [-1, 1]
    limits = np.array([x[[0, -1]], y[[0, -1]]]) + margins
    axes.set(xlim=limits[0], ylim=limits[1], xlabel=f"{names[0]} (individuals)")
    axes.set_ylabel(f"{names[1]} (individuals)")
    number_axis(axes.xaxis, 4)
    number_axis(axes.yaxis, 4)


def _draw_equilibrium(
    axes: Axes, equilibrium: dict[str, Any], names: list[str], spans: Any
) -> None:
    """A complex pair's eigenvector is drawn as its real and imaginary parts: the spiral's axes."""
    point = np.array([equilibrium["state"][name] for name in names], dtype=float)
    columns = [list(equilibrium["state"]).index(name) for name in names]
    values, vectors = (
        np.array(equilibrium[key]["real"]) + 1j * np.array(equilibrium[key]["imaginary"])
        for key in ("eigenvalues", "eigenvectors")
    )
    for value, vector in zip(values, vectors[:, columns] / spans, strict=True):
        if value.imag:
            vector = vector * np.exp(-0.5j * np.angle(vector @ vector))
        part = vector.imag if value.imag < 0 else vector.real
        if part.any() and abs(value) > 1e-9 * np.abs(values).max():
            ends = point[:, None] + (0.2 * spans * part / np.hypot(*part))[:, None] * [-1, 1]
            label = "spiral's axes" if value.imag else "eigenvector"
            way = "outwards" if value.real > 0 else "inwards"
            shade, line = colour(1 if value.real > 0 else 2), ":" if value.imag else "-"
            axes.plot(*ends, line, color=shade, lw=2, label=f"{label}, {way}")
    face = INK if equilibrium["stability"] == "stable" else "white"
    axes.plot(
        *point, "o", color=INK, mfc=face, zorder=4, label=f"{equilibrium['stability']} equilibrium"
    )
