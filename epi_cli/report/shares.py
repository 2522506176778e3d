"""Figures of shares: stacked with the data, and each variant's advantage."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from epi_cli.model.changes import BASE_SCENARIO
from epi_cli.report.canvas import (
    COLOURS,
    INK,
    clock,
    colour,
    legend_label,
    number_axis,
    panels,
    shortened,
    time_axis,
)
from epi_cli.report.curves import is_count
from epi_cli.spec.parser import across_dimension, parse
from epi_cli.spec.tree import names_in
from epi_cli.store.run import Run

MOST_STRATA, MOST_BARS = 4, 40
"""Rows are pooled into longer periods until a panel has at most so many."""


def _colour(index: int, count: int) -> Any:
    return (
        colour(index)
        if count <= len(COLOURS)
        else colormaps["tab20"](index * 2 % 20 + index // 10 % 2)
    )


def plot_shares(run: Run) -> None:
    """A figure for each series of shares, with a row of panels for each of its largest strata."""
    table = _with_forecast(run, run.table("shares.csv"))
    for at, (series, rows) in enumerate(table.groupby("variable", sort=False)):
        across = str(across_dimension(run.spec.observe[str(series)]))
        others = rows[[name for name in run.dimensions if name != across]].to_numpy()
        if any(is_count(run, name) for name in names_in(parse(run.spec.observe[str(series)]))):
            # A period's share is drawn at its middle.
            rows = rows.assign(
                time=rows["time"] - min(np.diff(np.unique(rows["time"])), default=0) / 2
            )
        rows = rows.assign(stratum_=[", ".join(filter(None, labels)) for labels in others])
        sizes = rows.groupby("stratum_")["count"].sum().sort_values(ascending=False)
        title = f"Shares of {series}" + f": the {MOST_STRATA} largest of {len(sizes)} strata" * (
            len(sizes) > MOST_STRATA
        )
        shown = sizes.index[:MOST_STRATA]
        with panels(
            run, f"shares_{series}" if at else "shares", title, 2 * len(shown), 2, (4.0, 2.4)
        ) as grid:
            for name, stack, lines in zip(shown, grid[::2], grid[1::2], strict=True):
                _draw_stratum(run, stack, lines, rows[rows["stratum_"] == name], across)
                stack.set_title(name)


def _with_forecast(run: Run, table: pd.DataFrame) -> pd.DataFrame:
    if not run.has("forecast.csv"):
        return table
    label = [
        name for name, each in run.results["forecasts"].items() if each["scenario"] == BASE_SCENARIO
    ][-1]
    ahead = run.forecast[
        (run.forecast["scenario"] == label) & run.forecast["variable"].isin(table["variable"])
    ]
    return pd.concat([table, ahead[ahead["time"] > table["time"].max()]], ignore_index=True)


def _observed(
    rows: pd.DataFrame, across: str, labels: list[str]
) -> tuple[np.ndarray, pd.DataFrame]:
    """The times and the counts (times, labels), pooled by week if the rows are many."""
    counts = (
        rows[rows["total"] > 0]
        .pivot(index="time", columns=across, values="count")
        .reindex(columns=labels)
    )
    times = counts.index.to_numpy(float)
    if len(counts) <= MOST_BARS / 2:
        return times, counts
    days = 7 * np.ceil(np.ptp(times) / 7 / MOST_BARS)
    groups, totals = (times.max() - times) // days, counts.sum(axis=1)
    middles = (totals * times).groupby(groups).sum() / totals.groupby(groups).sum()
    return middles.to_numpy(), counts.groupby(groups).sum()


def _draw_stratum(run: Run, stack: Axes, lines: Axes, rows: pd.DataFrame, across: str) -> None:
    labels = list(rows[across].unique())
    by_level = {
        name: rows.pivot(index="time", columns=across, values=name)[labels]
        for name in ("mean", "median", "q05", "q95")
    }
    x, colours = (
        clock(run, by_level["mean"].index),
        [_colour(at, len(labels)) for at in range(len(labels))],
    )
    stack.stackplot(
        x, by_level["mean"].T, colors=colours, labels=map(legend_label, labels), alpha=0.75, lw=0
    )
    times, counts = _observed(rows, across, labels)
    totals = counts.sum(axis=1).to_numpy()
    shares, areas = counts.to_numpy() / totals[:, None], 4 + 30 * totals / totals.max(initial=1)
    for at, label in enumerate(labels):
        lines.fill_between(
            x, by_level["q05"][label], by_level["q95"][label], color=colours[at], alpha=0.18, lw=0
        )
        lines.plot(x, by_level["median"][label], color=colours[at], lw=1.4)
        lines.scatter(clock(run, times), shares[:, at], areas, color=colours[at], lw=0, zorder=3)
        if at < len(labels) - 1:
            edge = np.nansum(shares[:, : at + 1], axis=1)
            stack.scatter(
                clock(run, times), edge, areas, color=colours[at], ec=INK, lw=0.6, zorder=3
            )
    lines.axhline(0.5, color=INK, lw=0.8, ls=":")
    for axes, unit in (stack, "Shares, stacked"), (lines, "Share"):
        time_axis(run, axes)
        axes.set(ylim=(0, 1), ylabel=unit)
        axes.yaxis.set_major_formatter(PercentFormatter(1))


def plot_advantages(run: Run) -> None:
    variants = run.results["scenarios"][BASE_SCENARIO]["variants"]
    reference, *others = variants
    kinds = {
        "growth_advantage": (f"Growth advantage a {run.timeline.unit}", 0),
        "R_ratio": ("Ratio of reproduction numbers", 1),
    }
    kinds = {
        key: kind
        for key, kind in kinds.items()
        if any(variants[name][key]["median"] is not None for name in others)
    }
    if not kinds:
        return
    size = 3.2, 0.5 + 0.28 * len(others)
    with panels(run, "advantages", f"Against {reference}", len(kinds), 2, size) as grid:
        for axes, (key, (unit, level)) in zip(grid, kinds.items(), strict=True):
            for row, name in enumerate(others):
                low, median, high = np.array(
                    [variants[name][key][each] for each in ("q05", "median", "q95")], float
                )
                shade = _colour(row + 1, len(variants))
                axes.plot([low, high], [row, row], color=shade, lw=2)
                axes.plot(median, row, "o", color=shade)
            axes.axvline(level, color=INK, lw=0.8, ls=":")
            axes.set_yticks(range(len(others)), [shortened(name, 14) for name in others])
            axes.set(xlabel=unit, ylim=(len(others) - 0.4, -0.6))
            number_axis(axes.xaxis, 5)
