"""Figures of competing variants."""

from matplotlib.ticker import PercentFormatter

from epi_cli.report.canvas import INK, clock, colour, legend_label, panels, time_axis
from epi_cli.report.curves import MAX_PANELS, draw_bands
from epi_cli.report.outbreaks import draw_histogram, panel_title
from epi_cli.spec.schema.model import variant_name
from epi_cli.store.run import Run

_SERIES = {
    "infected": "Infected",
    "share": "Share of the infected",
    "new_share": "Share of new infections",
}


def plot_variants(run: Run) -> None:
    scenarios = dict(list(run.results["scenarios"].items())[: MAX_PANELS // 3])
    groups = run.by_element(run.trajectories).groupby(["scenario", "variable"], sort=False)
    is_random = any(results["replicates"] > 1 for results in scenarios.values())
    title = "Competing variants"
    if is_random:
        title += ": shares have only their 50% intervals"
    with panels(run, "variants", title, 3 * len(scenarios), 3, (3.0, 2.2)) as grid:
        cells = [(scenario, series) for scenario in scenarios for series in _SERIES]
        for axes, (scenario, series) in zip(grid, cells, strict=True):
            for index, (name, variant) in enumerate(scenarios[scenario]["variants"].items()):
                rows = groups.get_group((scenario, variant_name(series, name)))
                # A share's 90% interval is all of 0 to 1 if a variant may die.
                if series != "infected":
                    rows = rows.assign(q05=rows["q25"], q95=rows["q75"])
                draw_bands(axes, clock(run, rows["time"]), rows, colour(index), legend_label(name))
                if series == "share" and (day := variant["takeover_day"]["median"]) is not None:
                    axes.plot(clock(run, [day]), [0.5], "o", color=INK, ms=4, label="takeover")
            axes.set(title=panel_title(run, scenario), ylabel=_SERIES[series])
            time_axis(run, axes)
            if series != "infected":
                axes.axhline(0.5, color=INK, lw=0.8, ls=":")
                axes.set_ylim(-0.02, 1.02)
                axes.yaxis.set_major_formatter(PercentFormatter(1))
    if is_random:
        _plot_takeover_days(run)


def _plot_takeover_days(run: Run) -> None:
    outcomes = run.table("outcomes.csv")
    cases = [
        (f"{name} {panel_title(run, scenario)}".strip(), variant["chance_of_takeover"], days)
        for scenario, found in run.results["scenarios"].items()
        for name, variant in found["variants"].items()
        if len(
            days := outcomes.loc[outcomes["scenario"] == scenario, f"{name}.takeover_day"].dropna()
        )
        > 1
    ][:MAX_PANELS]
    if cases:
        with panels(
            run, "takeover", "The time of takeover, where it happens", len(cases), 3, (3.0, 2.2)
        ) as grid:
            for axes, (label, chance, days) in zip(grid, cases, strict=True):
                draw_histogram(axes, days.to_numpy())
                axes.set(title=f"{label} ({chance:.0%} of paths)", xlabel=run.timeline.unit.title())
