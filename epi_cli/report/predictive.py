"""The data over the bands of two kinds of prediction: from the row before, and from the priors alone."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes

from epi_cli.analysis.bands import LEVELS
from epi_cli.report.canvas import INK, clock, colour, log_axis, panels, time_axis
from epi_cli.report.curves import MAX_PANELS, draw_bands, draw_data, fit_scale
from epi_cli.report.multiples import plot_multiples
from epi_cli.store.run import Run

MAX_ONE_STEP_SERIES = 4


def plot_one_step(run: Run) -> None:
    series = list(run.rows_by_element("one_step.csv").items())[:MAX_ONE_STEP_SERIES]
    title, count = "Data, and each row as predicted from the one before", len(series)
    with panels(run, "one_step", title, 2 * count, count, (4.4 if count < 3 else 3.0, 2.4)) as grid:
        for upper, lower, (name, rows) in zip(grid, grid[count:], series, strict=False):
            x, observed = clock(run, rows["time"]), rows["observed"]
            levels = rows[[*LEVELS, "observed"]]
            for axes, bands in (upper, levels), (lower, levels.sub(observed.shift(), axis=0)):
                draw_bands(axes, x, bands, colour(0))
                axes.plot(x, bands["observed"], "o", color=INK, ms=2.2, label="data")
                time_axis(run, axes)
            fit_scale(upper, observed.to_numpy())
            upper.set(title=name, xlabel="", ylabel="Count")
            lower.set(ylabel="Change from the row before")


def _draw_prior(run: Run, axes: Axes, name: str) -> None:
    rows = run.rows_by_element("prior_predictive.csv")[name]
    draw_bands(axes, clock(run, rows["time"]), rows, colour(0))
    values = draw_data(run, axes, name, span=(-np.inf, rows["time"].max()))
    lowest, highest = rows["q05"].min(), rows["q95"].max()
    if min(lowest, values.min(initial=0)) >= 0 and highest > 30 * max(np.median(values), 1):
        log_axis(axes, has_zero=True)
    else:
        fit_scale(axes, values)


def plot_prior_predictive(run: Run) -> None:
    names = list(run.rows_by_element("prior_predictive.csv"))
    title, draw = "Data, and data simulated from the priors", partial(_draw_prior, run)
    if run.spec.dimensions:
        plot_multiples(run, "prior_predictive", title, names, draw, "Count")
        return
    with panels(run, "prior_predictive", title, len(names[:MAX_PANELS]), 2, (4.4, 3.0)) as grid:
        for axes, name in zip(grid, names, strict=False):
            draw(axes, name)
