"""Drawings that several studies use."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from epi_cli import Run
from epi_cli.report.canvas import clock, colour, time_axis
from epi_cli.report.curves import draw_data
from epi_cli.report.draws import draw_trace
from studies.figure import Sheet

WIDE, HALF, SMALL = (5.8, 3.2), (3.3, 2.6), (2.0, 1.2)
LINES = ("-", "--", "-.", ":")


def rows_of(table: pd.DataFrame, variable: str, scenario: str = "base") -> pd.DataFrame:
    return table[(table["variable"] == variable) & (table["scenario"] == scenario)]


def draw_lines(run: Run, axes: Axes, labels: Mapping[str, str], scenario: str = "base") -> None:
    """The medians of some variables, each in a colour and a line of its own."""
    for index, (name, label) in enumerate(labels.items()):
        rows = rows_of(run.trajectories, name, scenario)
        line = LINES[index % len(LINES)]
        axes.plot(clock(run, rows["time"]), rows["median"], line, color=colour(index), label=label)
    axes.set_ylabel("Individuals")
    time_axis(run, axes)


def draw_path(run: Run, axes: Axes, labels: Mapping[str, str], scenario: str, path: int) -> None:
    """One path of a stochastic solver."""
    for index, (name, label) in enumerate(labels.items()):
        values = run.paths[name].sel(scenario=scenario, path=path).dropna("time")
        x = clock(run, values["time"])
        # Steps would pass a whole day's events off as one.
        style = "steps-post" if run.timeline.step < 1 else "default"
        axes.plot(x, values, drawstyle=style, color=colour(index), lw=1.2, label=label)
    axes.set_ylabel("Individuals")
    time_axis(run, axes)


def curves(sheet: Sheet, run: Run, labels: Mapping[str, str], scenario: str) -> None:
    with sheet(1, 1, WIDE) as (axes,):
        draw_lines(run, axes, labels, scenario)


def data(sheet: Sheet, run: Run, name: str, unit: str) -> None:
    with sheet(1, 1, WIDE) as (axes,):
        draw_data(run, axes, name)
        axes.set(ylabel=unit, ylim=(0, None))


def traces(sheet: Sheet, run: Run, draws: Mapping[str, np.ndarray]) -> None:
    count = len(draws)
    columns, size = (2, (3.3, 1.6)) if count <= 4 else (3, SMALL)
    with sheet(count, columns, size) as grid:
        for axes, (name, values) in zip(grid, draws.items(), strict=True):
            draw_trace(run, axes, name, values)


def table(sheet: Sheet, names: Sequence[str], cells: Mapping[tuple[str, str], str]) -> None:
    """A square table by source and target. A cell that is not given is one that cannot be used."""
    lines = max(text.count("\n") for text in cells.values()) + 1
    with sheet(1, 1, (7.2, 0.17 * (lines + 1) * (len(names) + 1))) as (axes,):
        axes.set(xlim=(-1.5, len(names) - 0.5), ylim=(len(names) - 0.5, -1.5))
        x, y, width, height = axes.get_position().bounds
        axes.set_position((0.02, y / 3, x + width - 0.02, height + y))
        axes.set_axis_off()
        axes.text(-1, -1, "from, to", ha="center", va="center", style="italic")
        for index, name in enumerate(names):
            axes.text(index, -1, name, ha="center", va="center", weight="bold")
            axes.text(-1, index, name, ha="center", va="center", weight="bold")
            axes.axhline(index - 0.5, color=colour(6), lw=0.3 if index else 1)
            for column, target in enumerate(names):
                axes.text(column, index, cells.get((name, target), "·"), ha="center", va="center")
