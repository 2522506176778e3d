"""Figures of a likelihood: row by row, along the searches for its maximum, and in profile."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from epi_cli.report.answers.likelihood import most_surprising, rows_of_likelihood
from epi_cli.report.canvas import INK, clock, colour, log_axis, number_axis, panels, time_axis
from epi_cli.report.curves import MAX_PANELS, draw_bands, fit_scale
from epi_cli.store.run import Run

MAX_SERIES = 4


def plot_surprise(run: Run) -> None:
    """The data under their predictions one row ahead, each row's term, and the effective particles."""
    table = rows_of_likelihood(run)
    worst, is_filter = most_surprising(table), "effective_particles" in table
    names = (
        list(dict.fromkeys([*worst["series"], *table["series"]]))[:MAX_SERIES] if is_filter else []
    )
    title = "Where the model is surprised"
    with panels(run, "surprise", title, len(names) + 1 + is_filter, 1, (8.0, 1.9)) as grid:
        for axes, name in zip(grid, names, strict=False):
            rows = table[table["series"] == name]
            draw_bands(axes, clock(run, rows["time"]), rows, colour(0))
            _dots(run, axes, rows.set_index("time")["observed"], worst["time"], "data")
            axes.set(title=f"{name}, and its prediction from the rows before", ylabel=name)
            fit_scale(axes, rows["observed"].to_numpy())
        by_time = table.groupby("time")
        _dots(run, grid[len(names)], by_time["log_likelihood"].sum(), worst["time"])
        grid[len(names)].set(title="What each row adds to the log likelihood", ylabel="Term")
        if is_filter:
            _dots(run, grid[-1], by_time["effective_particles"].first(), worst["time"])
            log_axis(grid[-1])
            grid[-1].set(
                title=f"Effective particles, of {run.results['particles']}", ylabel="Particles"
            )
            grid[-1].set_ylim(0.9, 1.3 * run.results["particles"])


def _dots(
    run: Run, axes: Axes, values: pd.Series, marked: pd.Series, label: str | None = None
) -> None:
    size = 2.2 if len(values) < 200 else 1.3
    axes.plot(clock(run, values.index), values, "o", color=INK, ms=size, label=label)
    ringed = values[values.index.isin(marked)]
    axes.plot(
        clock(run, ringed.index),
        ringed,
        "o",
        color=colour(1),
        ms=7,
        mfc="none",
        label="most surprising",
    )
    time_axis(run, axes)


def plot_searches(run: Run) -> None:
    traces = run.table("traces.csv")
    names = list(traces["parameter"].unique())[: MAX_PANELS - 1]
    first = traces[traces["parameter"] == names[0]]
    title = "Iterated filtering, from each start"
    with panels(
        run, "searches", title, len(names) + 1, 4 if len(names) > 5 else 3, (2.0, 1.3)
    ) as grid:
        _draw_searches(grid[0], first, "log_likelihood", "log likelihood, with the steps")
        heights = first["log_likelihood"][np.isfinite(first["log_likelihood"])]
        if len(heights):  # The first passes are often far too low to show.
            reach = 3 * (heights.max() - heights.median()) + 1
            grid[0].set_ylim(
                max(heights.max() - reach, heights.min() - 1), heights.max() + 0.1 * reach
            )
        for axes, name in zip(grid[1:], names, strict=True):
            rows = traces[traces["parameter"] == name]
            _draw_searches(axes, rows, "value", name)
            if 0 < 30 * rows["value"].min() < rows["value"].max():
                log_axis(axes)


def _draw_searches(axes: Axes, rows: pd.DataFrame, column: str, title: str) -> None:
    for index, (start, trace) in enumerate(rows.groupby("start")):
        label = f"start {start}" if index < 7 else None
        axes.plot(trace["iteration"], trace[column], color=colour(index), lw=0.8, label=label)
    axes.set(title=title, xlabel="Iteration")
    number_axis(axes.xaxis, 3)
    number_axis(axes.yaxis, 4)


def plot_profile(run: Run) -> None:
    """The whole range, and beside it the top if that would be too small to read."""
    facts, curve = run.results["profile"], run.table("profile_curve.csv")
    points = run.table("profile.csv", text=()).iloc[:, :3].to_numpy(float)
    values, heights, errors = points[np.isfinite(points[:, 1])].T
    top = max(heights.max(), curve.iloc[:, 1].max())
    reach = 4 * min(top - (facts["cutoff"] or -np.inf), 10.0)
    floors = [top - reach, heights.min()] if heights.min() < top - 2 * reach else [heights.min()]
    with panels(
        run, "profile", f"Profile of {facts['parameter']}", len(floors), 2, (4.2, 3.0)
    ) as grid:
        for axes, floor in zip(grid, floors, strict=True):
            line, is_shown = curve[curve.iloc[:, 1] >= floor].to_numpy(), heights >= floor
            axes.plot(*line.T, color=colour(0), label="profile")
            bars = 2 * np.minimum(errors[is_shown], reach) if errors.any() else None
            axes.errorbar(
                values[is_shown], heights[is_shown], bars, fmt="o", color=INK, ms=3, lw=0.8
            )
            if facts["cutoff"] is not None:
                axes.axhline(facts["cutoff"], color=colour(1), lw=0.8, ls=":", label="cutoff")
            for end in filter(None, (facts["lower"], facts["upper"])):
                axes.axvline(end, color=colour(1), lw=1, label="95% interval")
            axes.set(xlabel=facts["parameter"], ylabel=facts["of"].replace("_", " ").capitalize())
            number_axis(axes.xaxis, 6)
            number_axis(axes.yaxis, 5)
