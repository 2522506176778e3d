"""Fan charts and scores."""

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from epi_cli.report.canvas import clock, colour, legend_label, panels
from epi_cli.report.curves import MAX_PANELS, draw_bands, draw_data
from epi_cli.report.outbreaks import draw_histogram
from epi_cli.store.run import Run

HISTORY = 4
"""A forecast is drawn after at most this many times its own length of data."""


def plot_forecast(run: Run) -> None:
    forecasts, series = run.results["forecasts"], run.results["series"]
    origins = list(dict.fromkeys(own["origin"] for own in forecasts.values()))
    cells = [(origin, name) for origin in origins for name in series][:MAX_PANELS]
    groups = run.forecast.groupby(["scenario", "variable"], sort=False)
    with panels(run, "forecast", "Forecast", len(cells), 2, (4.4, 3.0)) as grid:
        for axes, (origin, name) in zip(grid, cells, strict=True):
            labels = [label for label, own in forecasts.items() if own["origin"] == origin]
            for index, label in enumerate(labels):
                rows = groups.get_group((label, name))
                legend = legend_label(forecasts[label]["scenario"]) if len(labels) > 1 else None
                draw_bands(axes, clock(run, rows["time"]), rows, colour(index), legend)
            end = rows["time"].max()
            draw_data(run, axes, name, origin, (origin - HISTORY * (end - origin), end))
            axes.set_title(f"From {run.timeline.label(origin - run.timeline.origin)}")
    if run.has("outcomes.csv"):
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


def plot_backtest(run: Run) -> None:
    series, scores = run.results["series"][: MAX_PANELS // 2], run.table("scores.csv")
    title = "Forecasts from each origin"
    with panels(run, "backtest", title, len(series), 1, (8.0, 3.4)) as grid:
        for axes, name in zip(grid, series, strict=True):
            rows = run.forecast[run.forecast["variable"] == name]
            for index, (_, own) in enumerate(rows.groupby("scenario", sort=False)):
                draw_bands(axes, clock(run, own["time"]), own, colour(index % 3), "_")
            draw_data(run, axes, name)
            axes.set_ylim(0, min(axes.get_ylim()[1], 2.5 * run.data[name].max() + 1))
    with panels(run, "scores", "Scores by horizon", 2 * len(series), 2, (4.0, 2.6)) as grid:
        for left, right, name in zip(grid[::2], grid[1::2], series, strict=True):
            _draw_scores(left, right, scores[scores["series"] == name], name)


def _draw_scores(left: Axes, right: Axes, rows: pd.DataFrame, name: str) -> None:
    left.plot(rows["horizon"], rows["wis"], "o-", color=colour(0), ms=3, label="model")
    left.plot(rows["horizon"], rows["baseline_wis"], "o-", color=colour(6), ms=3, label="baseline")
    left.set(title=name, xlabel="Days ahead", ylabel="Weighted interval score", ylim=(0, None))
    for index, percent in enumerate((50, 90), 1):
        covered = rows[f"coverage_{percent}"]
        right.plot(
            rows["horizon"], covered, "o-", color=colour(index), ms=3, label=f"{percent}% interval"
        )
        right.axhline(percent / 100, color=colour(index), lw=0.8, ls=":")
    right.set(title=name, xlabel="Days ahead", ylabel="Coverage", ylim=(0, 1.03))
    right.yaxis.set_major_formatter(PercentFormatter(1))
