"""Figures of the posterior's draws."""

from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import FuncFormatter, MaxNLocator

from epi_cli.arrays import Floats
from epi_cli.report.answers.epidemic_summary import is_reproduction_number
from epi_cli.report.answers.modes import MOST_MODES, telling_parameters
from epi_cli.report.canvas import INK, colour, inches, number_axis, panels
from epi_cli.store.run import Run

PER_PAGE = 24
MAX_PAGES = 3
SHOWN_KNOTS = 4
TRACE_POINTS = 500


Panel = Callable[[Run, Axes, str, Floats], None]
Draw = Callable[[Axes, str, Floats, bool], None]
"""Takes the axes, a quantity's name, its draws by chain, and whether those are logarithms."""


def draw_trace(run: Run, axes: Axes, name: str, values: Floats) -> None:
    def draw(axes: Axes, name: str, values: Floats, is_log: bool) -> None:
        kept = np.arange(0, values.shape[1], max(1, values.shape[1] // TRACE_POINTS))
        for chain, trace in enumerate(values):
            label = f"chain {chain + 1}" if chain < 7 else None
            axes.plot(kept, trace[kept], color=colour(chain), lw=0.5, alpha=0.75, label=label)
        rate = run.results.get("acceptance", {}).get(name)
        axes.set(title=name if rate is None else f"{name} ({rate:.0%} accepted)", xlabel="Draw")
        axes.set_ylabel("Value, log scale" if is_log else "Value")
        axes.margins(x=0)
        number_axis(axes.xaxis, 3)
        value_axis(axes.yaxis, is_log)

    on_a_good_scale(draw, Axes.axhline)(run, axes, name, values)


def draw_posterior(run: Run, axes: Axes, name: str, values: Floats) -> None:
    def draw(axes: Axes, name: str, values: Floats, is_log: bool) -> None:
        low, lower, upper, high = np.quantile(values, [0.001, 0.05, 0.95, 0.999])
        span = (low, high) if high - low > 1e-9 * abs(high) else (low - 0.5, high + 0.5)
        heights, edges = np.histogram(values, bins=40, range=span)
        axes.stairs(heights, edges, fill=True, color=colour(0), alpha=0.6)
        axes.plot([lower, upper], [0, 0], color=INK, lw=4, clip_on=False, label="90% interval")
        if is_reproduction_number(name) and high < 100:
            axes.axvline(0 if is_log else 1, color=colour(1), lw=1.2, label=f"{name} = 1")
        axes.set(title=name, yticks=[], ylabel="Density", xlabel="Log scale" if is_log else "")
        axes.set_ylim(bottom=0)
        value_axis(axes.xaxis, is_log)

    on_a_good_scale(draw, Axes.axvline)(run, axes, name, values)


def on_a_good_scale(draw: Draw, mark: Callable[..., object] | None = None) -> Panel:
    """Give `draw` logarithms if the values span orders of magnitude, and `mark` any true value."""

    def panel(run: Run, axes: Axes, name: str, values: Floats) -> None:
        low, high = np.quantile(values, [0.01, 0.99])
        is_log = bool(values.min() > 0 and high > 100 * low)
        draw(axes, name, np.log10(values) if is_log else values, is_log)
        true = run.results.get("truth", {}).get(name)
        if mark and true is not None and (true > 0 or not is_log):
            position = np.log10(true) if is_log else true
            mark(axes, position, color=INK, ls="--", lw=1, label="truth")

    return panel


def plot_traces(run: Run) -> None:
    plot_pages(run, "traces", "Traces after warm-up", draw_trace)


def plot_posteriors(run: Run) -> None:
    plot_pages(run, "posteriors", "Posterior distributions", draw_posterior)


def plot_modes(run: Run) -> None:
    """Each mode's draws, for the parameters that tell the modes apart best."""
    modes, labels = run.results["modes"][:MOST_MODES], run.group("sample_stats")["mode"].values
    if len(modes) < 2:
        return

    def draw(axes: Axes, name: str, values: Floats, is_log: bool) -> None:
        low, high = np.quantile(values, [0.0005, 0.9995])
        edges = np.linspace(low, high, 81)
        for index, mode in enumerate(modes):
            heights = np.histogram(values[labels == index + 1], edges)[0]
            label = f"mode {index + 1}: {mode['weight']:.1%}"
            axes.stairs(heights, edges, fill=True, color=colour(index), alpha=0.6, label=label)
        axes.set(title=name, yticks=[], ylabel="Density", xlabel="Log scale" if is_log else "")
        value_axis(axes.xaxis, is_log)

    names = telling_parameters(run.table("modes.csv"), 6)
    with panels(run, "modes", "The posterior's modes", len(names), 3, (2.4, 1.5)) as grid:
        for axes, name in zip(grid, names, strict=True):
            on_a_good_scale(draw, Axes.axvline)(run, axes, name, run.draws[name])


def plot_pages(run: Run, file_name: str, title: str, panel: Panel) -> None:
    draws = [(name, values) for name, values in run.draws.items() if np.isfinite(values).all()]
    if run.dimensions:
        # What all strata share comes first, since the pages may not hold everything.
        draws.sort(key=lambda pair: "[" in pair[0])
    elif len(draws) > PER_PAGE and (left_out := _spare_knots(run)):
        draws = [pair for pair in draws if pair[0] not in left_out]
        title += ", with some of the knots"
    for first in range(0, min(len(draws), MAX_PAGES * PER_PAGE), PER_PAGE):
        page = draws[first : first + PER_PAGE]
        name = f"{file_name}_{first // PER_PAGE + 1}" if first else file_name
        with panels(run, name, title, len(page), 4 if len(page) > 6 else 3, (2.0, 1.2)) as grid:
            for axes, (label, values) in zip(grid, page, strict=True):
                panel(run, axes, label, values)
                # Left to itself, matplotlib lays out every tick twice more to place these.
                axes.xaxis.set_label_coords(0.5, -0.3 / inches(axes.yaxis))
                gap = 0.72 if len(axes.yaxis.get_majorticklocs()) else 0.08
                axes.yaxis.set_label_coords(-gap / inches(axes.xaxis), 0.5)


def _spare_knots(run: Run) -> set[str]:
    """Of each long random walk, all but a few evenly spaced knots and the one that mixed worst."""
    spare: set[str] = set()
    for name, knots in run.results.get("knots", {}).items():
        if len(knots) > 2 * SHOWN_KNOTS and run.spec.priors.get(name, "").startswith("random_walk"):
            names = [f"{name}[{index}]" for index in range(len(knots))]
            kept = {names[at] for at in np.linspace(0, len(names) - 1, SHOWN_KNOTS).astype(int)}
            if run.has("summary.csv"):
                kept.add(str(run.summary["r_hat"].reindex(names).fillna(0).idxmax()))
            spare |= {*names} - kept
    return spare


def value_axis(axis: Axis, is_log: bool) -> None:
    """Values that span orders of magnitude are drawn as their logarithms, and labelled as values."""
    ticks = max(3, int(1.6 * inches(axis)))
    number_axis(axis, ticks)
    if is_log:
        axis.set_major_locator(MaxNLocator(ticks, integer=True))
        axis.set_major_formatter(FuncFormatter(lambda power, _: f"{10.0**power:g}"))
