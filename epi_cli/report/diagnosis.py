"""The figures of `epi diagnose`."""

from itertools import combinations

import numpy as np
from matplotlib.axes import Axes

from epi_cli.arrays import Floats
from epi_cli.report.canvas import INK, clock, colour, legend_label, number_axis, panels, time_axis
from epi_cli.report.curves import MAX_PANELS, draw_bands
from epi_cli.report.draws import on_a_good_scale, plot_pages, value_axis
from epi_cli.report.multiples import plot_multiples
from epi_cli.spec.dimensions import by_base_name
from epi_cli.spec.timeline import DAY_NAMES
from epi_cli.store.run import Run

MAX_LAG = 30
MAX_PAIRS = 6
MAX_MARKED = 60


def plot_diagnosis(run: Run) -> None:
    if run.has("overlay.csv"):
        _plot_overlay(run)
    if run.has("ranks.csv"):
        _plot_calibration(run)
    if run.has("residuals.csv"):
        _plot_residuals(run)
    if run.has("chains.nc") and run.group("posterior").sizes["draw"] > MAX_LAG:
        plot_pages(
            run, "ranks", "Ranks by chain, which should all be level", on_a_good_scale(_draw_ranks)
        )
        plot_pages(
            run, "autocorrelation", "Autocorrelation", on_a_good_scale(_draw_autocorrelation)
        )
        _plot_priors(run)
        _plot_pairs(run)


def _draw_ranks(axes: Axes, name: str, values: Floats, _is_log: bool) -> None:
    ranks = values.ravel().argsort(kind="stable").argsort().reshape(values.shape) / values.size
    for chain, chain_ranks in enumerate(ranks[:7]):
        axes.stairs(
            *np.histogram(chain_ranks, 10, (0, 1), density=True),
            color=colour(chain),
            baseline=None,
            label=f"chain {chain + 1}",
        )
    axes.set(
        title=name,
        xlabel="Rank",
        ylabel="Density",
        xticks=[0, 1],
        yticks=[0, 1],
        ylim=(0, max(2, axes.get_ylim()[1])),
    )


def _draw_autocorrelation(axes: Axes, name: str, values: Floats, _is_log: bool) -> None:
    centred = values - values.mean(axis=1, keepdims=True)
    products = np.array(
        [
            np.mean(centred[:, lag:] * centred[:, : centred.shape[1] - lag])
            for lag in range(MAX_LAG + 1)
        ]
    )
    axes.stairs(
        products / (products[0] or 1), np.arange(MAX_LAG + 2) - 0.5, fill=True, color=colour(0)
    )
    axes.set(title=name, xlabel="Lag", xticks=[0, MAX_LAG], yticks=[0, 1], ylim=(-0.4, 1.05))


def _plot_priors(run: Run) -> None:
    priors = run.draws_in("prior")

    def draw(axes: Axes, name: str, values: Floats, is_log: bool) -> None:
        low, high = np.quantile(values, [0.001, 0.999])
        margin = 0.6 * (high - low) or 0.5
        # The prior's own draws show how far the axis may go.
        ends = (
            np.append(values, priors[name]) if name in priors and not is_log else [-np.inf, np.inf]
        )
        edges = np.linspace(
            max(low - margin, np.nanmin(ends)), min(high + margin, np.nanmax(ends)), 50
        )
        for label, draws in ("posterior", values), ("prior", priors.get(name)):
            if draws is not None:
                if is_log and label == "prior":
                    draws = np.log10(np.maximum(draws, 1e-300))
                heights = np.histogram(draws, edges)[0] / draws.size
                axes.stairs(
                    heights,
                    edges,
                    fill=label != "prior",
                    color=colour(int(label == "prior")),
                    label=label,
                )
        axes.set(title=name, yticks=[], ylabel="Density", xlabel="Log scale" if is_log else "")
        value_axis(axes.xaxis, is_log)

    plot_pages(run, "priors", "Prior against posterior", on_a_good_scale(draw, Axes.axvline))


def _plot_pairs(run: Run) -> None:
    names = [name for name in run.draws_in("prior") if np.ptp(run.draws[name])][:100]
    draws = {name: run.draws[name].ravel() for name in names}
    if len(names) < 2:
        return
    linked = np.abs(np.corrcoef([values.argsort().argsort() for values in draws.values()]))
    pairs = sorted(combinations(range(len(names)), 2), key=lambda pair: -linked[pair])[:MAX_PAIRS]
    statistics, size = run.group("sample_stats").data_vars, len(draws[names[0]])
    diverged = (
        statistics["diverging"].values.ravel()
        if "diverging" in statistics
        else np.zeros(size, bool)
    )
    with panels(run, "pairs", "The most correlated pairs", len(pairs), 3, (2.6, 2.2)) as grid:
        for axes, (one, other) in zip(grid, pairs, strict=True):
            x, y = draws[names[one]], draws[names[other]]
            axes.plot(
                x[:: 1 + size // 3000],
                y[:: 1 + size // 3000],
                ".",
                ms=1.5,
                alpha=0.4,
                color=colour(0),
            )
            if diverged.any():
                marked = np.flatnonzero(diverged)[:: 1 + int(diverged.sum()) // MAX_MARKED]
                axes.plot(x[marked], y[marked], "x", ms=3, color=colour(1), label="diverged")
            axes.set(xlabel=names[one], ylabel=names[other])
            number_axis(axes.xaxis, 3)
            number_axis(axes.yaxis, 3)


def _plot_residuals(run: Run) -> None:
    series = list(run.table("residuals.csv").groupby("series", sort=False))[: MAX_PANELS // 2]
    elements = run.rows_by_element("residuals.csv", "series")

    def draw(axes: Axes, name: str) -> None:
        rows = elements[name]
        axes.plot(clock(run, rows["time"]), rows["residual"], "o", ms=2, color=colour(0))
        axes.axhspan(-1.645, 1.645, color=INK, alpha=0.07, lw=0, label="90% should lie here")
        time_axis(run, axes)

    for base, members in by_base_name(elements).items():
        if members != [base]:
            title = f"Residuals of {base} by stratum"
            plot_multiples(run, f"residuals_{base}", title, members, draw, "Quantile residual")
    columns = 2 if series[0][1]["weekday"].nunique() > 1 else 1
    with panels(
        run,
        "residuals",
        "Residuals, which should look standard normal",
        columns * len(series),
        columns,
        (4.0, 2.2),
    ) as grid:
        for axes, (name, rows) in zip(grid[::columns], series, strict=True):
            axes.plot(clock(run, rows["time"]), rows["residual"], "o", ms=2.5, color=colour(0))
            axes.set(title=str(name), ylabel="Quantile residual")
            time_axis(run, axes)
        if columns == 2:
            for axes, (name, rows) in zip(grid[1::2], series, strict=True):
                axes.plot(
                    rows["weekday"], rows["residual"], "o", ms=2.5, color=colour(0), alpha=0.5
                )
                axes.plot(
                    rows.groupby("weekday")["residual"].mean(),
                    "_",
                    ms=16,
                    mew=2,
                    color=colour(1),
                    label="mean",
                )
                axes.set_xticks(range(7), [day[:3] for day in DAY_NAMES])
                axes.set(title=str(name), ylabel="Quantile residual")
        for axes in grid:
            axes.axhspan(-1.645, 1.645, color=INK, alpha=0.07, lw=0, label="90% should lie here")


def _plot_overlay(run: Run) -> None:
    table, fits = run.by_element(run.table("overlay.csv")), run.results["fits"]
    variables = list(table.groupby("variable", sort=False))[:MAX_PANELS]
    if not variables:
        return
    is_dated = table["date"].notna().all() and isinstance(clock(run, [0])[0], np.datetime64)
    with panels(run, "comparison", "The fits side by side", len(variables), 2, (4.4, 3.0)) as grid:
        for axes, (name, rows) in zip(grid, variables, strict=True):
            for fit, band in rows.groupby("scenario", sort=False):
                x = band["date"].to_numpy("datetime64[s]") if is_dated else clock(run, band["time"])
                draw_bands(axes, x, band, colour(fits.index(fit)), legend_label(str(fit)))
            axes.set_ylabel(str(name))
            time_axis(run, axes)


def _plot_calibration(run: Run) -> None:
    from scipy.stats import binom

    ranks = run.table("ranks.csv", text=()).iloc[:, :MAX_PANELS]
    low, high = binom.ppf([0.005, 0.995], len(ranks), 0.1)
    with panels(
        run,
        "calibration",
        "Ranks of the true values, which should be level",
        ranks.shape[1],
        4,
        (2.0, 1.4),
    ) as grid:
        for axes, (name, column) in zip(grid, ranks.items(), strict=True):
            axes.axhspan(low, high, color=INK, alpha=0.1, lw=0, label="99% of sound bins")
            axes.stairs(*np.histogram(column, 10, (0, 1)), fill=True, color=colour(0), alpha=0.7)
            axes.set(title=str(name), xlabel="Rank", ylabel="Data sets")
