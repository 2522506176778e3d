"""Figures of quantities over time."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from epi_cli.analysis.bands import LEVELS, quantiles
from epi_cli.data.periods import INTERVAL_WORDS
from epi_cli.report.canvas import (
    INK,
    clock,
    colour,
    is_reproduction_number,
    legend_label,
    panels,
    time_axis,
)
from epi_cli.spec.parser import parse
from epi_cli.spec.schema.data import DataSpec
from epi_cli.spec.tree import names_in
from epi_cli.store.run import Run

MAX_PANELS = 24
MAX_SEPARATE_FIGURES = 6


def draw_bands(axes: Axes, x: Any, bands: Any, shade: str, label: str | None = None) -> None:
    """The median, with the 50% and 90% intervals if there is any spread."""
    has_spread = bool(np.any(np.asarray(bands["q95"]) > np.asarray(bands["q05"])))
    marker = "o" if len(x) == 1 else None
    name = label or ("median" if has_spread else None)
    axes.plot(x, bands["median"], color=shade, lw=1.6, marker=marker, label=name)
    for low, high, alpha, level in (("q25", "q75", 0.3, 50), ("q05", "q95", 0.15, 90)):
        if has_spread:
            axes.fill_between(x, bands[low], bands[high], color=shade, alpha=alpha, lw=0)
            if len(x) == 1:  # A band over one time has no width.
                axes.vlines(x, bands[low], bands[high], color=shade, alpha=alpha, lw=10)
            # Where colours tell several things apart, the intervals' key is grey.
            key = INK if label else shade
            axes.fill_between(x[:0], [], color=key, alpha=alpha, lw=0, label=f"{level}% interval")


def _per_row(run: Run, name: str) -> str:
    """What follows a series' name on an axis, if it counts events over some days."""
    spec = run.spec
    behind = names_in(parse(spec.observe[name])) if name in spec.observe else [name]
    if not isinstance(spec.data, DataSpec) or not {*behind} & {*spec.model.transitions}:
        return ""
    interval = spec.data.interval_of(name)
    if isinstance(interval, float):
        return {1.0: " per day", 7.0: " per week"}.get(interval, f" per {interval:g} days")
    return f" per {interval}" if interval in INTERVAL_WORDS[1:] else " per period"


def _draw_censored(run: Run, axes: Axes, rows: pd.DataFrame, name: str) -> None:
    """Each censored value as a bar over its range, or as an arrowhead at its only bound."""
    if (
        f"{name}_low" not in rows
        or name not in run.spec.observe
        or f"{name}_low" in run.spec.observe
    ):
        return
    x, low, high = clock(run, rows.iloc[:, 0]), rows[f"{name}_low"], rows[f"{name}_high"]
    is_bounded = np.isfinite(low) & np.isfinite(high)
    if is_bounded.any():
        axes.vlines(
            x[is_bounded], low[is_bounded], high[is_bounded], color=INK, lw=1.5, label="censored"
        )
    for bound, other, marker, label in (low, high, "^", "at least"), (high, low, "v", "at most"):
        if (is_open := np.isinf(other)).any():
            axes.plot(x[is_open], bound[is_open], marker, color=INK, ms=3.5, label=label)


def draw_data(
    run: Run,
    axes: Axes,
    name: str,
    origin: float = np.inf,
    span: tuple[float, float] = (-np.inf, np.inf),
) -> None:
    """A series over a span of time as dots, which are hollow after a forecast's `origin`."""
    rows = run.data[run.data.iloc[:, 0].between(*span)]
    times, values = rows.iloc[:, 0], rows[name]
    seen, later = times <= origin, times > origin
    axes.plot(clock(run, times[seen]), values[seen], "o", color=INK, ms=2.2, label="data")
    _draw_censored(run, axes, rows, name)
    if values[later].notna().any():
        style: Any = {"color": INK, "ms": 3.2, "mfc": "white", "mew": 0.7}
        axes.plot(clock(run, times[later]), values[later], "o", label="held out", **style)
    if origin < np.inf:
        axes.axvline(clock(run, [origin])[0], color=INK, lw=0.8, ls=":", label="forecast begins")
    axes.set_ylabel(name + _per_row(run, name))
    time_axis(run, axes)


def draw_variable(run: Run, axes: Axes, name: str) -> None:
    """One variable of the trajectories in every scenario, and its true course if that is known."""
    scenarios = list(run.trajectories["scenario"].unique())
    for scenario, rows in _rows_of(run, run.trajectories, name).groupby("scenario", sort=False):
        label = legend_label(str(scenario)) if len(scenarios) > 1 else None
        draw_bands(axes, clock(run, rows["time"]), rows, colour(scenarios.index(scenario)), label)
    if run.has("truth.csv") and len(rows := _rows_of(run, run.truth, name)):
        axes.plot(clock(run, rows["time"]), rows["mean"], "--", color=INK, lw=1, label="truth")
    if is_reproduction_number(name) and name not in run.spec.model.compartments:
        axes.axhline(1, color=INK, lw=0.8, ls=":")
    time_axis(run, axes)


def draw_fit(run: Run, axes: Axes, name: str) -> None:
    """A series, by its name in `chains.nc`, over the intervals of data simulated from the posterior."""
    series = run.chains.children["observed_data"].dataset[name]
    x, fitted_to = clock(run, series[series.dims[0]].values), series[series.dims[0]].values.max()
    predicted = run.chains.children["posterior_predictive"].dataset[name]
    draws = predicted.values.reshape(-1, len(x)).T.copy()
    bands = dict(zip(LEVELS, quantiles(draws, list(LEVELS.values())), strict=True))
    draw_bands(axes, x, bands, colour(0))
    if draws.shape[1] == 1:
        axes.plot(x, bands["median"], color=colour(0), label="fitted", zorder=3, lw=1)
    axes.plot(x, series.values, "o", color=INK, ms=2.2, label="data")
    _draw_censored(run, axes, run.data[run.data.iloc[:, 0] <= fitted_to], series.attrs["long_name"])
    time_axis(run, axes)


def plot_fit(run: Run) -> None:
    observed = dict(list(run.chains["observed_data"].data_vars.items())[:MAX_PANELS])
    title = "Data, and data simulated from the fitted model"
    with panels(run, "fit", title, len(observed), 2, (4.4, 3.0)) as grid:
        for axes, (name, series) in zip(grid, observed.items(), strict=True):
            draw_fit(run, axes, str(name))
            label = series.attrs["long_name"]
            axes.set(title=label, ylabel=f"Count{_per_row(run, label)}")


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
        return
    for name in series:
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
    with panels(run, file_name, title, len(units), 2 if len(units) == 4 else 3, size) as grid:
        for axes, (name, unit) in zip(grid, units.items(), strict=True):
            draw_variable(run, axes, name)
            axes.set(title=name if len(units) > 1 else "", ylabel=unit)


def _rows_of(run: Run, table: pd.DataFrame, name: str) -> pd.DataFrame:
    rows = table[table["variable"] == name]
    # Nothing has been counted at the first time.
    return rows[rows["time"] > rows["time"].min()] if name in run.spec.model.transitions else rows
