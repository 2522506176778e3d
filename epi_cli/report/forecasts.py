"""Fan charts and scores."""

from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import PercentFormatter

from epi_cli.analysis.scores import pooled_scores
from epi_cli.report.canvas import FITTED, INK, clock, colour, legend_label, panels
from epi_cli.report.curves import (
    MAX_PANELS,
    draw_bands,
    draw_data,
    fit_scale,
    is_of_shares,
    per_row,
)
from epi_cli.report.multiples import plot_multiples
from epi_cli.report.outbreaks import draw_histogram
from epi_cli.spec.dimensions import by_base_name
from epi_cli.store.run import Run

HISTORY = 4
"""A forecast is drawn after at most this many times its own length of data."""
VISIBLE_GAP = 0.02
NOWCAST = "#7B5B2E"
"""A colour that no scenario has."""


def plot_forecast(run: Run) -> None:
    forecasts, series = run.results["forecasts"], run.results["series"]
    origins = list(dict.fromkeys(forecast["origin"] for forecast in forecasts.values()))
    elements = run.rows_by_element("forecast.csv")
    nowcasts = run.rows_by_element("nowcast.csv") if run.has("nowcast.csv") else {}
    fitted = run.rows_by_element("fitted.csv") if run.has("fitted.csv") else {}

    def draw(axes: Axes, name: str, origin: float) -> None:
        labels = [label for label, forecast in forecasts.items() if forecast["origin"] == origin]
        for index, label in enumerate(labels):
            rows = elements[name][elements[name]["scenario"] == label]
            legend = legend_label(forecasts[label]["scenario"]) if len(labels) > 1 else None
            draw_bands(axes, clock(run, rows["time"]), rows, colour(index), legend)
        end = rows["time"].max()
        first = origin - HISTORY * (end - origin)
        now = _unsettled(_since(nowcasts.get(name), labels[0], first))
        if len(curve := _since(fitted.get(name), labels[0], first)):
            curve = curve[curve["time"] < now["time"].min()] if len(now) else curve
            axes.plot(
                clock(run, curve["time"]), curve["median"], color=FITTED, lw=0.9, label="fitted"
            )
        if len(now):  # Counts that are still being reported would look like a fall.
            draw_bands(axes, clock(run, now["time"]), now, NOWCAST, "nowcast")
            _draw_reported(run, axes, now)
            draw_data(run, axes, name, origin, (first, now["time"].min() - 1e-6))
            first = now["time"].max() + 1e-6
        draw_data(run, axes, name, origin, (first, end))

    def since(origin: float) -> str:
        return run.timeline.label(run.timeline.days_at(origin))

    cells = [(origin, name) for origin in origins for name in series if name in elements][
        :MAX_PANELS
    ]
    if cells:
        with panels(run, "forecast", "Forecast", len(cells), 2, (4.4, 3.0)) as grid:
            for axes, (origin, name) in zip(grid, cells, strict=True):
                draw(axes, name, origin)
                fit_scale(axes, np.concatenate([line.get_ydata() for line in _curves(axes)]))
                axes.set_title(f"From {since(origin)}")
    for name, members in _stratified(run).items():
        if is_of_shares(run, name):
            continue
        title, unit = f"Forecast of {name} from {since(origins[-1])}", name + per_row(run, name)
        plot_multiples(
            run, f"forecast_{name}", title, members, partial(draw, origin=origins[-1]), unit
        )
    if run.has("outcomes.csv") and run.spec.predict.final_size:
        outcomes = list(run.table("outcomes.csv").groupby("scenario", sort=False))[:MAX_PANELS]
        with panels(
            run, "final_size", "Forecast of the final size", len(outcomes), 3, (3.0, 2.2)
        ) as grid:
            for axes, (label, rows) in zip(grid, outcomes, strict=True):
                draw_histogram(axes, rows["final_size"].to_numpy())
                axes.set(
                    title=str(label) if len(outcomes) > 1 else "",
                    xlabel="Cases, initial ones included",
                )


def _curves(axes: Axes) -> list[Line2D]:
    """The medians and the dots, without the vertical lines."""
    return [line for line in axes.lines if line.get_transform() == axes.transData]


def _draw_reported(run: Run, axes: Axes, nowcast: pd.DataFrame) -> None:
    x = clock(run, nowcast["time"])
    axes.plot(x, nowcast["reported"], "x", color=INK, ms=3.5, mew=0.8, label="reported so far")


def _since(rows: pd.DataFrame | None, scenario: str, first: float) -> pd.DataFrame:
    if rows is None:
        return pd.DataFrame()
    return rows[(rows["scenario"] == scenario) & (rows["time"] >= first)]


def _unsettled(nowcast: pd.DataFrame) -> pd.DataFrame:
    """A nowcast's rows from the first that differs visibly from what has been reported."""
    if not len(nowcast):
        return nowcast
    is_near = (nowcast["median"] - nowcast["reported"]).abs() <= VISIBLE_GAP * nowcast["reported"]
    return nowcast[(~is_near).cummax()]


def plot_nowcast(run: Run) -> None:
    """From the last origin: what is reported so far, what it will come to, and the forecast beyond."""
    nowcasts, forecasts = (run.rows_by_element(f"{name}.csv") for name in ("nowcast", "forecast"))

    def draw(axes: Axes, name: str) -> None:
        label = nowcasts[name]["scenario"].iloc[-1]
        now, ahead = (rows[name][rows[name]["scenario"] == label] for rows in (nowcasts, forecasts))
        first, origin, end = now["time"].min(), now["time"].max(), ahead["time"].max()
        earlier = draw_data(
            run, axes, name, span=(first - max(origin - first, end - origin) / 2 - 7, first - 1e-6)
        )
        x = clock(run, now["time"])
        _draw_reported(run, axes, now)
        draw_bands(axes, x, now, colour(1), "expected in the end")
        draw_bands(axes, clock(run, ahead["time"]), ahead, colour(0), "forecast")
        # The forecast's far tail must not flatten the nowcast.
        top = max(2 * now["q95"].max(), 1.1 * ahead["median"].max(), 1.1 * earlier.max(initial=0))
        axes.set_ylim(min(0, now["reported"].min()), min(top, axes.get_ylim()[1]))

    if whole := [name for name in run.results["series"] if name in nowcasts][:MAX_PANELS]:
        with panels(run, "nowcast", "Nowcast", len(whole), 1, (7.0, 3.0)) as grid:
            for axes, name in zip(grid, whole, strict=True):
                draw(axes, name)
    for name, members in _stratified(run).items():
        if members[0] in nowcasts:
            unit = name + per_row(run, name)
            plot_multiples(run, f"nowcast_{name}", f"Nowcast of {name}", members, draw, unit)


def _stratified(run: Run) -> dict[str, list[str]]:
    """The elements of each chosen series that the data have by stratum."""
    having = {name for table in run.spec.tables.values() if table.by for name in table.series}
    having |= {f"{name}_{run.spec.predict.window}d" for name in having}
    elements = by_base_name(run.rows_by_element("forecast.csv"))
    return {
        name: [element for element in elements[name] if element != name]
        for name in run.results["series"]
        if name in having
    }


def plot_backtest(run: Run) -> None:
    series, scores = run.results["series"][: MAX_PANELS // 2], run.table("scores.csv")
    elements, title = run.rows_by_element("forecast.csv"), "Forecasts from each origin"

    def draw(axes: Axes, name: str) -> None:
        for index, (_, rows) in enumerate(elements[name].groupby("scenario", sort=False)):
            draw_bands(axes, clock(run, rows["time"]), rows, colour(index % 3), "_")
        highest = draw_data(run, axes, name).max(initial=0)
        axes.set_ylim(0, min(axes.get_ylim()[1], 2.5 * highest + 1))

    if whole := [name for name in series if name in elements]:
        with panels(run, "backtest", title, len(whole), 1, (8.0, 3.4)) as grid:
            for axes, name in zip(grid, whole, strict=True):
                draw(axes, name)
    for name, members in _stratified(run).items():
        plot_multiples(run, f"backtest_{name}", title, members, draw, name + per_row(run, name))
    scores = pooled_scores(scores, ["series", "horizon"])
    with panels(run, "scores", "Scores by horizon", 2 * len(series), 2, (4.0, 2.6)) as grid:
        for left, right, name in zip(grid[::2], grid[1::2], series, strict=True):
            _draw_scores(left, right, scores[scores["series"] == name], name, run.timeline.unit)


def _draw_scores(left: Axes, right: Axes, rows: pd.DataFrame, name: str, unit: str) -> None:
    ahead = f"{unit.title()}s ahead"
    left.plot(rows["horizon"], rows["wis"], "o-", color=colour(0), ms=3, label="model")
    left.plot(rows["horizon"], rows["baseline_wis"], "o-", color=colour(6), ms=3, label="baseline")
    left.set(
        title=name,
        xlabel=ahead,
        ylabel="Weighted interval score",
        ylim=(0, None),
    )
    for index, percent in enumerate((50, 90), 1):
        covered = rows[f"coverage_{percent}"]
        right.plot(
            rows["horizon"], covered, "o-", color=colour(index), ms=3, label=f"{percent}% interval"
        )
        right.axhline(percent / 100, color=colour(index), lw=0.8, ls=":")
    right.set(title=name, xlabel=ahead, ylabel="Coverage", ylim=(0, 1.03))
    right.yaxis.set_major_formatter(PercentFormatter(1))
