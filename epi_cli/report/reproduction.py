"""The reproduction number and the growth rate over time."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from epi_cli.report.answers.reproduction import WELL_SEEN
from epi_cli.report.canvas import INK, clock, colour, log_axis, panels, time_axis
from epi_cli.report.curves import draw_bands
from epi_cli.report.multiples import plot_multiples
from epi_cli.store.run import Run


def plot_reproduction(run: Run) -> None:
    by_element = run.rows_by_element("rt.csv")
    if "Rt" not in by_element:
        draw = partial(_draw_rt, run)
        plot_multiples(run, "rt", "Rt, by date of infection", list(by_element), draw, "Rt")
        return
    rows = _from_first_seen(by_element["Rt"])
    has_rate, has_chance = "growth_rate" in rows, rows["chance_growing"].notna().any()
    count, x = 1 + has_rate + int(has_chance), clock(run, rows["time"])
    with panels(run, "rt", "Transmission, by date of infection", count, 1, (7.0, 2.1)) as grid:
        _draw_rt(run, grid[0], "Rt")
        if has_rate:
            low, high = rows["growth_rate_q05"], rows["growth_rate_q95"]
            grid[1].plot(x, rows["growth_rate"], color=colour(0), lw=1.6)
            grid[1].fill_between(x, low, high, color=colour(0), alpha=0.15, lw=0)
            _finish(run, grid[1], rows, f"Growth rate per {run.timeline.unit}", 0.0)
        if has_chance:
            grid[-1].plot(x, rows["chance_growing"], color=colour(0), lw=1.6)
            _finish(run, grid[-1], rows, "Chance that Rt is over 1", 0.5)
            grid[-1].set_ylim(-0.03, 1.03)
        for axes in grid[:-1]:
            axes.set_xlabel("")


def _from_first_seen(rows: pd.DataFrame) -> pd.DataFrame:
    """The rows less those of the days before the data, which only lead the model in."""
    return rows.iloc[int(np.argmax(rows["share_seen"] >= WELL_SEEN)) :]


def _draw_rt(run: Run, axes: Axes, element: str) -> None:
    rows = _from_first_seen(run.rows_by_element("rt.csv")[element])
    draw_bands(axes, clock(run, rows["time"]), rows, colour(0))
    _finish(run, axes, rows, "Rt", 1.0)
    least, most = rows["median"].min(), rows["median"].max()
    if least > 0 and most > max(30 * least, 5):
        log_axis(axes)


def _finish(run: Run, axes: Axes, rows: pd.DataFrame, unit: str, threshold: float) -> None:
    axes.axhline(threshold, color=INK, lw=0.8, ls=":")
    last_seen = rows["time"][rows["share_seen"] >= WELL_SEEN].max()
    since = rows["time"].min() if np.isnan(last_seen) else last_seen
    if since < rows["time"].max():
        style: Any = {
            "facecolor": "none",
            "edgecolor": colour(6),
            "hatch": "///",
            "lw": 0,
            "alpha": 0.5,
        }
        left, right = clock(run, [since, rows["time"].max()])
        axes.axvspan(left, right, label="under half seen so far: the data say little", **style)
    axes.set_ylabel(unit)
    time_axis(run, axes)
