"""Figures of quantities over time."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from epi_cli.analysis.bands import LEVELS, quantiles
from epi_cli.report.canvas import INK, clock, colour, legend_label, panels, time_axis
from epi_cli.spec.parser import parse
from epi_cli.spec.tree import names_in
from epi_cli.store.run import Run

MAX_PANELS = 24
MAX_SEPARATE_FIGURES = 6
_REPRODUCTION_NUMBER = re.compile(r"R_?(0|t|e|eff)")


def draw_bands(axes: Axes, x: Any, bands: Any, shade: str, label: str | None = None) -> None:
    """The median, with the 50% and 90% intervals if there is any spread."""
    has_spread = bool(np.any(np.asarray(bands["q95"]) > np.asarray(bands["q05"])))
    marker = "o" if len(x) == 1 else None
    name = label or ("median" if has_spread else None)
    axes.plot(x, bands["median"], color=shade, lw=1.6, marker=marker, label=name)
    for low, high, alpha, level in (("q25", "q75", 0.3, 50), ("q05", "q95", 0.15, 90)):
        if has_spread:
            name = None if label else f"{level}% interval"
            axes.fill_between(
                x, bands[low], bands[high], color=shade, alpha=alpha, lw=0, label=name
            )


def plot_fit(run: Run) -> None:
    """The data, over the intervals of data simulated from the posterior."""
    observed = run.chains.children["observed_data"].dataset
    predicted = run.chains.children["posterior_predictive"].dataset
    names = list(observed.data_vars)[:MAX_PANELS]
    title = "Data, and data simulated from the fitted model"
    with panels(run, "fit", title, len(names), 2, (4.4, 3.0)) as grid:
        for axes, name in zip(grid, names, strict=True):
            series = observed[name]
            x = clock(run, series[series.dims[0]].values)
            draws = predicted[name].values.reshape(-1, len(x)).T.copy()
            bands = dict(zip(LEVELS, quantiles(draws, list(LEVELS.values())), strict=True))
            draw_bands(axes, x, bands, colour(0))
            if draws.shape[1] == 1:
                axes.plot(x, bands["median"], color=colour(0), label="fitted", zorder=3, lw=1)
            axes.plot(x, series.values, "o", color=INK, ms=2.2, label="data")
            axes.set(title=series.attrs["long_name"], ylabel="Count")
            time_axis(run, axes)


def plot_trajectories(run: Run) -> None:
    """One figure of the compartments and the transitions' counts, and one for each other series."""
    model, step = run.spec.model, run.spec.time.step
    units = dict.fromkeys(model.compartments, "Individuals") | dict.fromkeys(
        model.transitions, "Events per day" if step == 1 else f"Events per {step:g} days"
    )
    present = list(run.trajectories["variable"].unique())
    shown = {name: units[name] for name in [name for name in present if name in units][:MAX_PANELS]}
    _plot_variables(run, "trajectories", "Compartments and transitions", shown, (3.0, 2.0))
    series = [name for name in present if name not in units]
    if run.manifest["command"] == "compare-variants":
        return
    if len(series) > MAX_SEPARATE_FIGURES:
        _plot_variables(
            run, "series", "Series over time", dict.fromkeys(series[:30], "Value"), (3.0, 1.6)
        )
    for name in series if len(series) <= MAX_SEPARATE_FIGURES else ():
        _plot_variables(run, f"series_{name}", f"{name} over time", {name: name}, (6.0, 3.2))


def plot_plan(run: Run) -> None:
    """The controls and whatever is limited, with and without the plan."""
    settings, present = run.spec.optimize, set(run.trajectories["variable"])
    assert settings is not None
    watched = names_in(
        *map(parse, settings.limits or [settings.running_cost, settings.terminal_cost])
    )
    names = {name: name for name in (*settings.controls, *watched) if name in present}
    _plot_variables(run, "plan", "The best plan against doing nothing", names, (3.4, 2.6))


def _plot_variables(
    run: Run, file_name: str, title: str, units: Mapping[str, str], size: tuple[float, float]
) -> None:
    truth = run.table("truth.csv") if run.has("truth.csv") else run.trajectories.iloc[:0]
    scenarios = list(run.trajectories["scenario"].unique())
    columns = 2 if len(units) == 4 else 3
    with panels(run, file_name, title, len(units), columns, size) as grid:
        for axes, (name, unit) in zip(grid, units.items(), strict=True):
            for scenario, rows in _rows_of(run, run.trajectories, name).groupby(
                "scenario", sort=False
            ):
                label = legend_label(str(scenario)) if len(scenarios) > 1 else None
                shade = colour(scenarios.index(scenario))
                draw_bands(axes, clock(run, rows["time"]), rows, shade, label)
            if len(rows := _rows_of(run, truth, name)):
                axes.plot(
                    clock(run, rows["time"]), rows["mean"], "--", color=INK, lw=1, label="truth"
                )
            if _REPRODUCTION_NUMBER.fullmatch(name) and unit == name:
                axes.axhline(1, color=INK, lw=0.8, ls=":")
            axes.set(title=name if len(units) > 1 else "", ylabel=unit)
            time_axis(run, axes)


def _rows_of(run: Run, table: pd.DataFrame, name: str) -> pd.DataFrame:
    rows = table[table["variable"] == name]
    # Nothing has been counted at the first time.
    return rows[rows["time"] > rows["time"].min()] if name in run.spec.model.transitions else rows
