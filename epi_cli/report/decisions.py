"""Figures for decisions: paired differences, policies, cost against effect, and sensitivity."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from epi_cli.report.answers.decisions import last_comparison, overall
from epi_cli.report.answers.sensitivity import indices_by_outcome
from epi_cli.report.canvas import (
    INK,
    clock,
    colour,
    legend_label,
    number_axis,
    panels,
    shortened,
    time_axis,
)
from epi_cli.store.run import Run

MAX_PANELS = 12
MAX_POINTS = 400
MAX_LANES = 40


def _colour_of(run: Run, scenario: str) -> str:
    """That which the scenario has in every figure."""
    return colour(list(run.results["decisions"]["scenarios"]).index(scenario))


def _differences(run: Run, outcomes: list[str]) -> dict[str, dict[str, np.ndarray]]:
    """By scenario and outcome, each path's value less that of the scenario compared against."""
    table, against = overall(run, run.table("outcomes.csv")), run.results["decisions"]["against"]
    values = {name: rows[outcomes].to_numpy() for name, rows in table.groupby("scenario")}
    found = {}
    for name in last_comparison(run, "contrasts.csv")["scenario"].unique():
        count = min(
            (len(values[each]) for each in (name, against) if len(values[each]) > 1), default=1
        )
        found[name] = dict(
            zip(outcomes, (values[name][:count] - values[against][:count]).T, strict=True)
        )
    return found


def _name_rows(axes: Axes, names: list[str]) -> None:
    """Label a panel that has a row for each name, from the top down."""
    axes.set_yticks(range(len(names)), [shortened(name, 19) for name in names])
    axes.set_ylim(len(names) - 0.4, -0.6)
    _make_room_on_left(axes)


def _make_room_on_left(axes: Axes) -> None:
    x, y, width, height = axes.get_position().bounds
    axes.set_position((x + 0.1 * width, y, 0.9 * width, height))


def plot_differences(run: Run) -> None:
    contrasts = overall(run, last_comparison(run, "contrasts.csv")).dropna(subset="median")
    groups = list(contrasts.groupby("outcome", sort=False))[:MAX_PANELS]
    if not groups:
        return
    differences = _differences(run, [str(outcome) for outcome, _ in groups])
    title, size = (
        f"Each scenario less {contrasts['against'].iloc[0]}",
        (3.6, 0.4 * len(differences) + 0.4),
    )
    heights = np.linspace(-0.25, 0.25, MAX_POINTS)
    with panels(run, "differences", title, len(groups), 2, size) as grid:
        for axes, (outcome, rows) in zip(grid, groups, strict=True):
            for place, (_, row) in enumerate(rows.iterrows()):
                paths, shade = (
                    differences[row["scenario"]][str(outcome)][:MAX_POINTS],
                    _colour_of(run, row["scenario"]),
                )
                if row["sd"] > 0:
                    spaced = heights[np.arange(len(paths)) * MAX_POINTS // len(paths)]
                    axes.plot(paths, place + spaced, ".", color=shade, ms=2.5, alpha=0.35, mew=0)
                    axes.hlines(
                        place, row["q05"], row["q95"], color=INK, lw=1.5, label="90% interval"
                    )
                axes.plot(row["median"], place, "o", color=shade, mec=INK, ms=6)
            axes.axvline(0, color=INK, lw=0.8, ls=":")
            axes.set(title=str(outcome), xlabel="Difference")
            number_axis(axes.xaxis, 3)
            _name_rows(axes, list(rows["scenario"]))


def plot_policies(run: Run) -> None:
    """A lane for each policy, shaded by the share of the paths in which it is on."""
    table, scenarios = (
        run.by_element(run.table("policies.csv"), "policy"),
        run.results["decisions"]["scenarios"],
    )
    lanes = list(table.groupby(["scenario", "policy"], sort=False))[:MAX_LANES]
    if not lanes:
        return
    origin = run.timeline.origin
    with panels(
        run, "policies", "When the policies are on", 1, 1, (7.0, 0.45 * len(lanes) + 0.3)
    ) as (axes,):
        for place, ((scenario, policy), spells) in enumerate(lanes):
            found = scenarios[scenario]
            times = np.linspace(origin, found["end"], 2000)
            begun, ended = (
                np.searchsorted(np.sort(spells[side]), times, "right") for side in ("on", "off")
            )
            tops = place + 0.4 - 0.55 * (begun - ended) / found["paths"]
            x, shade = clock(run, times), _colour_of(run, str(scenario))
            axes.fill_between(x, place + 0.4, place - 0.15, color=INK, alpha=0.06, lw=0)
            axes.fill_between(x, place + 0.4, tops, color=shade, lw=0)
            axes.text(
                x[0],
                place - 0.2,
                f"{policy}, in {scenario}" if len(scenarios) > 1 else str(policy),
                size=8,
            )
        time_axis(run, axes)
        axes.grid(visible=False, axis="y")
        axes.spines["left"].set_visible(False)
        axes.set(yticks=[], ylim=(len(lanes) - 0.5, -0.55))


def plot_cost_effectiveness(run: Run) -> None:
    settings, against = run.spec.compare, run.results["decisions"]["against"]
    assert settings is not None
    cost, harm = str(settings.cost), str(settings.harm)
    with panels(run, "cost_effectiveness", "Cost against effect", 2, 2, (3.8, 3.0)) as (
        plane,
        curves,
    ):
        plane.plot(
            0,
            0,
            "o",
            color=_colour_of(run, against),
            mec=INK,
            label=legend_label(against),
            zorder=3,
        )
        for name, differences in _differences(run, [cost, harm]).items():
            averted, paid, shade = -differences[harm], differences[cost], _colour_of(run, name)
            plane.plot(
                averted[:MAX_POINTS], paid[:MAX_POINTS], ".", color=shade, ms=3, alpha=0.35, mew=0
            )
            plane.plot(
                averted.mean(),
                paid.mean(),
                "o",
                color=shade,
                mec=INK,
                label=legend_label(name),
                zorder=3,
            )
        plane.axhline(0, color=INK, lw=0.8, ls=":")
        plane.axvline(0, color=INK, lw=0.8, ls=":")
        plane.set(title=f"Against {against}", xlabel=f"{harm} averted", ylabel=f"Extra {cost}")
        number_axis(plane.yaxis, 5)
        _make_room_on_left(plane)
        for scenario, rows in last_comparison(run, "acceptability.csv").groupby(
            "scenario", sort=False
        ):
            curves.plot(rows["price"], rows["chance_best"], color=_colour_of(run, str(scenario)))
        curves.set(
            title="Acceptability",
            xlabel=f"Price of averting one of the {harm}",
            ylabel="Chance of being best",
            ylim=(-0.03, 1.03),
        )
        curves.yaxis.set_major_formatter(PercentFormatter(1))
        for axes in plane, curves:
            number_axis(axes.xaxis, 4)


def plot_sensitivity(run: Run) -> None:
    groups = list(indices_by_outcome(run).items())[:MAX_PANELS]
    size = 3.6, 0.3 * max(len(rows) for _, rows in groups) + 0.4
    has_indices = any(rows["total_order"].notna().any() for _, rows in groups)
    bars = (
        {"first_order": "alone", "total_order": "with interactions"}
        if has_indices
        else {"prcc": None}
    )
    with panels(run, "sensitivity", "What drives each outcome", len(groups), 2, size) as grid:
        for axes, ((scenario, outcome), rows) in zip(grid, groups, strict=True):
            for at, (index, label) in enumerate(bars.items()):
                places = np.arange(len(rows)) + 0.7 * ((at + 0.5) / len(bars) - 0.5)
                axes.barh(places, rows[index], 0.7 / len(bars), color=colour(at), label=label)
                axes.hlines(places, rows[f"{index}_q05"], rows[f"{index}_q95"], color=INK, lw=1)
            axes.axvline(0, color=INK, lw=0.8)
            axes.set_title(
                f"{outcome}, in {scenario}" if len(run.results["sensitivity"]) > 1 else outcome
            )
            if has_indices:
                axes.set(xlim=(-0.03, 1.03), xlabel="Share of the variance")
                axes.xaxis.set_major_formatter(PercentFormatter(1))
            else:
                axes.set(xlim=(-1.03, 1.03), xlabel="Partial rank correlation")
            _name_rows(axes, list(rows["parameter"]))
