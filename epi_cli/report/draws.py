"""Figures of the posterior's draws."""

from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import FuncFormatter, MaxNLocator

from epi_cli.arrays import Floats
from epi_cli.report.canvas import INK, colour, number_axis, panels
from epi_cli.store.run import Run

PER_PAGE = 24
MAX_PAGES = 3
TRACE_POINTS = 500


def plot_traces(run: Run) -> None:
    def draw(axes: Axes, name: str, values: Floats, is_log: bool) -> None:
        kept = np.arange(0, values.shape[1], max(1, values.shape[1] // TRACE_POINTS))
        for chain, trace in enumerate(values):
            label = f"chain {chain + 1}" if chain < 7 else None
            axes.plot(kept, trace[kept], color=colour(chain), lw=0.5, alpha=0.75, label=label)
        rate = run.results.get("acceptance", {}).get(name)
        axes.set(title=name if rate is None else f"{name} ({rate:.0%} accepted)", xlabel="Draw")
        axes.margins(x=0)
        number_axis(axes.xaxis, 3)
        value_axis(axes.yaxis, is_log)

    plot_pages(run, "traces", "Traces after warm-up", draw, Axes.axhline)


def plot_posteriors(run: Run) -> None:
    def draw(axes: Axes, name: str, values: Floats, is_log: bool) -> None:
        low, lower, upper, high = np.quantile(values, [0.001, 0.05, 0.95, 0.999])
        span = (low, high) if high - low > 1e-9 * abs(high) else (low - 0.5, high + 0.5)
        heights, edges = np.histogram(values, bins=40, range=span)
        axes.stairs(heights, edges, fill=True, color=colour(0), alpha=0.6)
        axes.plot([lower, upper], [0, 0], color=INK, lw=4, clip_on=False, label="90% interval")
        axes.set(title=name, yticks=[], ylabel="Density", xlabel="Log scale" if is_log else "")
        axes.set_ylim(bottom=0)
        value_axis(axes.xaxis, is_log)

    plot_pages(run, "posteriors", "Posterior distributions", draw, Axes.axvline)


def plot_pages(
    run: Run,
    file_name: str,
    title: str,
    draw: Callable[[Axes, str, Floats, bool], None],
    mark: Callable[..., object] | None = None,
) -> None:
    draws = [(name, values) for name, values in run.draws.items() if np.isfinite(values).all()]
    truth = run.results.get("truth", {})
    for first in range(0, min(len(draws), MAX_PAGES * PER_PAGE), PER_PAGE):
        page = draws[first : first + PER_PAGE]
        name = f"{file_name}_{first // PER_PAGE + 1}" if first else file_name
        with panels(run, name, title, len(page), 4 if len(page) > 6 else 3, (2.0, 1.2)) as grid:
            for axes, (label, values) in zip(grid, page, strict=True):
                low, high = np.quantile(values, [0.01, 0.99])
                is_log = bool(values.min() > 0 and high > 100 * low)
                draw(axes, label, np.log10(values) if is_log else values, is_log)
                if mark and (true := truth.get(label)) is not None and (true > 0 or not is_log):
                    position = np.log10(true) if is_log else true
                    mark(axes, position, color=INK, ls="--", lw=1, label="truth")


def value_axis(axis: Axis, is_log: bool) -> None:
    """Values that span orders of magnitude are drawn as their logarithms, and labelled as values."""
    number_axis(axis, 3)
    if is_log:
        axis.set_major_locator(MaxNLocator(3, integer=True))
        axis.set_major_formatter(FuncFormatter(lambda power, _: f"{10.0**power:g}"))
