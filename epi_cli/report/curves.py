"""Figures of quantities over time."""

from collections.abc import Mapping
from functools import lru_cache, partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from epi_cli.analysis.bands import LEVELS, quantiles
from epi_cli.arrays import Floats
from epi_cli.data.periods.reporting_intervals import period_in_words
from epi_cli.data.series.row_periods import INTERVAL_WORDS
from epi_cli.model.outputs import GROWTH_RATE, RT
from epi_cli.report.answers.epidemic_summary import is_reproduction_number
from epi_cli.report.canvas import INK, clock, colour, legend_label, log_axis, panels, time_axis
from epi_cli.report.multiples import plot_multiples
from epi_cli.spec.dimensions import base_name, by_base_name
from epi_cli.spec.parser import across_dimension, parse
from epi_cli.spec.schema.model import variant_name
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


def fit_scale(axes: Axes, values: Floats) -> None:
    """Make the vertical axis logarithmic if the values span decades. It stays linear from 0 to 1."""
    values = values[np.isfinite(values)]
    if not len(values) or values.min() < 0 or values.max() < 30 * max(np.quantile(values, 0.25), 3):
        return
    if values.min() > 0:
        log_axis(axes)
        axes.set_ylim(bottom=max(axes.get_ylim()[0], values.min() / 4))
    else:
        log_axis(axes, has_zero=True)


def is_count(run: Run, name: str) -> bool:
    """Whether a variable counts the events of some transitions."""
    model = run.spec.model
    return model.parts_of(base_name(name))[0] in model.transitions


def unit_of(run: Run, name: str) -> str:
    """What a variable's axis says."""
    model, timeline = run.spec.model, run.timeline
    if is_count(run, name):
        return f"Events per {timeline.length(timeline.step).removeprefix('1 ')}"
    return "Individuals" if model.parts_of(name)[0] in model.compartments else name


def per_row(run: Run, name: str) -> str:
    """What follows a series' name on an axis, if it counts events over some days."""
    spec = run.spec
    if is_of_shares(run, name):
        return ", as a share" * run.has("forecast.csv")
    behind = names_in(parse(spec.observe[name])) if name in spec.observe else [name]
    tables = [table for table in spec.tables.values() if name in table.series]
    if not tables or not any(is_count(run, variable) for variable in behind):
        return ""
    interval = tables[0].interval_of(name)
    if isinstance(interval, float):
        return f" per {period_in_words(interval)}"
    return f" per {interval}" if interval in INTERVAL_WORDS[1:] else " per period"


def is_of_shares(run: Run, series: str) -> bool:
    return series in run.spec.observe and across_dimension(run.spec.observe[series]) is not None


def _data_of(run: Run, element: str) -> pd.DataFrame:
    """The rows of the data that a series has in one stratum. For a total, the sums of all strata."""
    name, data = base_name(element), run.data
    if name not in data:
        return _window_sums(run, element)
    if not run.dimensions:
        return data
    elements = _elements_of_rows(run, name)
    if is_of_shares(run, name) and run.has("forecast.csv"):
        wholes = [
            data.columns[0],
            *(dim for dim in run.dimensions if dim != across_dimension(run.spec.observe[name])),
        ]
        data = data.assign(**{name: data[name] / data.groupby(wholes)[name].transform("sum")})
    having = elements[data[name].notna()].unique()
    if element != name or name in having:
        return data[elements == element]
    strata = data[elements.isin(having)]
    return strata.groupby(data.columns[0])[name].sum(min_count=len(having)).reset_index()


@lru_cache(maxsize=8)
def _elements_of_rows(run: Run, name: str) -> pd.Series:
    """The element of a series that each row of the data is about. Every panel asks for them."""
    return run.by_element(run.data.assign(variable_=name), "variable_")["variable_"]


def _window_sums(run: Run, element: str) -> pd.DataFrame:
    """The data's own sums, for a series such as `cases_7d`."""
    name, days = base_name(element), run.spec.predict.window or 0
    series = name.removesuffix(f"_{days}d")
    rows = _data_of(run, series + element.removeprefix(name)).dropna(subset=series)
    values = rows.set_index(rows.columns[0])[series]
    lags = np.arange(0, days, np.diff(values.index).min(initial=days))
    sums = np.sum([values.reindex(values.index - lag).to_numpy() for lag in lags], axis=0)
    return pd.DataFrame({rows.columns[0]: values.index, name: sums})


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
) -> Floats:
    """A series over a span of time as dots, hollow after a forecast's `origin`. Return the values."""
    rows, name = _data_of(run, name), base_name(name)
    rows = rows[rows.iloc[:, 0].between(*span)]
    times, values = rows.iloc[:, 0], rows[name]
    seen, later = times <= origin, times > origin
    axes.plot(clock(run, times[seen]), values[seen], "o", color=INK, ms=2.2, label="data")
    _draw_censored(run, axes, rows, name)
    if values[later].notna().any():
        style: Any = {"color": INK, "ms": 3.2, "mfc": "white", "mew": 0.7}
        axes.plot(clock(run, times[later]), values[later], "o", label="held out", **style)
    if origin < np.inf:
        axes.axvline(clock(run, [origin])[0], color=INK, lw=0.8, ls=":", label="forecast begins")
    axes.set_ylabel(name + per_row(run, name))
    time_axis(run, axes)
    return values.dropna().to_numpy()


def draw_variable(run: Run, axes: Axes, name: str) -> None:
    """One variable of the trajectories in every scenario, and its true trajectory if that is known."""
    scenarios = list(run.trajectories["scenario"].unique())
    for scenario, rows in _rows_of(run, "trajectories.csv", name).groupby("scenario", sort=False):
        label = legend_label(str(scenario)) if len(scenarios) > 1 else None
        draw_bands(axes, clock(run, rows["time"]), rows, colour(scenarios.index(scenario)), label)
    if run.has("truth.csv") and name in run.rows_by_element("truth.csv"):
        rows = _rows_of(run, "truth.csv", name)
        axes.plot(clock(run, rows["time"]), rows["mean"], "--", color=INK, lw=1, label="truth")
    if (
        is_reproduction_number(base_name(name))
        and base_name(name) not in run.spec.model.compartments
    ):
        axes.axhline(1, color=INK, lw=0.8, ls=":")
    time_axis(run, axes)


def draw_fit(run: Run, axes: Axes, name: str) -> None:
    """A series over the intervals of data simulated from the posterior."""
    series = run.series_in("observed_data")[name]
    predicted = run.series_in("posterior_predictive")[name]
    times = predicted[predicted.dims[-1]].values
    if not len(times):
        axes.text(0.5, 0.5, "no data", ha="center", transform=axes.transAxes)
        axes.set(xticks=[], yticks=[])
        return
    x, draws = clock(run, times), predicted.values.reshape(-1, len(times)).T.copy()
    bands = dict(zip(LEVELS, quantiles(draws, list(LEVELS.values())), strict=True))
    draw_bands(axes, x, bands, colour(0))
    if draws.shape[1] == 1:
        axes.plot(x, bands["median"], color=colour(0), label="fitted", zorder=3, lw=1)
    axes.plot(
        clock(run, series[series.dims[0]].values),
        series.values,
        "o",
        color=INK,
        ms=2.2,
        label="data",
    )
    rows = _data_of(run, name)
    _draw_censored(run, axes, rows[rows.iloc[:, 0] <= times.max()], base_name(name))
    time_axis(run, axes)


def plot_fit(run: Run) -> None:
    series = by_base_name(run.series_in("observed_data"))
    series = {name: members for name, members in series.items() if not is_of_shares(run, name)}
    plain = [name for name, members in series.items() if members == [name]][:MAX_PANELS]
    title = "Data, and data simulated from the fitted model"
    if plain:
        with panels(run, "fit", title, len(plain), 2, (4.4, 3.0)) as grid:
            for axes, name in zip(grid, plain, strict=True):
                draw_fit(run, axes, name)
                fit_scale(axes, run.series_in("observed_data")[name].values)
                axes.set(title=name, ylabel=f"Count{per_row(run, name)}")
    for name, members in series.items():
        if members != [name]:
            draw, unit = partial(draw_fit, run), name + per_row(run, name)
            plot_multiples(run, f"fit_{name}", f"{title}: {name}", members, draw, unit)


def plot_trajectories(run: Run) -> None:
    """One figure of the compartments and the transitions' counts, and one for each other series.

    With dimensions, these are the totals and whatever has no strata.
    """
    model = run.spec.model
    over_variants = {
        name
        for name, parts in model.parts.items()
        if parts == [variant_name(name, v) for v in run.spec.variants]
    }
    elements = run.rows_by_element("trajectories.csv")
    present = [name for name in elements if name == base_name(name) and name not in over_variants]
    states = [
        name for name in (*model.compartments, *model.transitions, *model.parts) if name in present
    ]
    parts = {part for name in model.parts.keys() - over_variants for part in model.parts[name]}
    whole = [name for name in states if name not in parts]
    shown = {
        name: unit_of(run, name)
        for name in (states if len(states) <= MAX_PANELS else whole)[:MAX_PANELS]
    }
    title = "Compartments and transitions" + ", in all strata" * bool(run.spec.dimensions)
    _plot_variables(run, "trajectories", title, shown, (3.0, 2.0))
    drawn_apart = _shown_as_rt(run) if run.has("rt.csv") and GROWTH_RATE in present else ()
    series = [name for name in present if name not in (*states, *drawn_apart)]
    if run.manifest["command"] == "compare-variants":
        return
    if len(series) > MAX_SEPARATE_FIGURES:
        _plot_variables(
            run, "series", "Series over time", dict.fromkeys(series[:30], "Value"), (3.0, 1.6)
        )
        return
    for name in series:
        _plot_variables(run, f"series_{name}", f"{name} over time", {name: name}, (6.0, 3.2))


def _shown_as_rt(run: Run) -> tuple[str, ...]:
    """What the figure of Rt stands for. That includes a parameter which is Rt before any immunity."""
    text = (run.spec.model.derived | run.spec.derived).get(RT, "").replace(" ", "")
    return RT, GROWTH_RATE, text.removesuffix("*S/N")


def plot_plan(run: Run) -> None:
    """The controls and whatever is limited, with and without the plan."""
    settings, present = run.spec.optimize, by_base_name(run.rows_by_element("trajectories.csv"))
    assert settings is not None
    watched = names_in(
        *map(parse, settings.limits or [settings.running_cost, settings.terminal_cost])
    )
    copies = [
        variant_name(name, variant) for name in settings.controls for variant in run.spec.variants
    ]
    drawn = (*settings.controls, *copies, *watched)
    elements = [element for name in drawn for element in present.get(name, [])]
    names = {name: base_name(name) for name in elements[:MAX_PANELS]}
    _plot_variables(run, "plan", "The best plan against doing nothing", names, (3.4, 2.6))


def _plot_variables(
    run: Run, file_name: str, title: str, units: Mapping[str, str], size: tuple[float, float]
) -> None:
    with panels(run, file_name, title, len(units), 2 if len(units) == 4 else 3, size) as grid:
        for axes, (name, unit) in zip(grid, units.items(), strict=True):
            draw_variable(run, axes, name)
            axes.set(title=name if len(units) > 1 else "", ylabel=unit)


def _rows_of(run: Run, file_name: str, name: str) -> pd.DataFrame:
    rows = run.rows_by_element(file_name)[name]
    # Nothing has been counted at the first time.
    return rows[rows["time"] > rows["time"].min()] if is_count(run, name) else rows
