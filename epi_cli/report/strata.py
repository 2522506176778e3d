"""A run's trajectories, stratum by stratum."""

from functools import partial

import matplotlib as mpl
import pandas as pd
from matplotlib.axes import Axes

from epi_cli.report.canvas import clock, legend_label, time_axis
from epi_cli.report.curves import draw_variable, is_count, unit_of
from epi_cli.report.multiples import MAX_MULTIPLES, plot_multiples
from epi_cli.spec.dimensions import by_base_name, element_name
from epi_cli.store.run import Run

MAX_STRATUM_PANELS = 130
"""The most panels in all figures together, since each takes a thirtieth of a second."""
MAX_NAMED_LINES = 24


def plot_strata(run: Run) -> None:
    """The first transition, the infectious, each series and the last compartment, while panels last."""
    model = run.spec.model
    arrays = {
        name: [element for element in members if element != name]
        for name, members in by_base_name(run.rows_by_element("trajectories.csv")).items()
    }
    states = [*model.transitions, *model.compartments, *model.parts]
    others = [name for name in arrays if name not in states]
    scenarios = run.results.get("scenarios", {}).values()
    infected = [
        name for results in scenarios for name in results.get("theory", {}).get("infected", [])
    ]
    used = 0
    whole = {part: name for name, parts in model.parts.items() for part in parts}
    chosen = [states[0], *infected[-1:], *others[::-1], model.compartments[-1]]
    for name in dict.fromkeys(whole.get(part, part) for part in chosen):
        elements = arrays.get(name, [])
        used += min(len(elements), MAX_MULTIPLES)
        if used > MAX_STRATUM_PANELS:
            return
        title, unit = f"{name} by stratum", unit_of(run, name)
        rows = run.trajectories[run.trajectories["variable"] == name]
        if not rows["mean"].any():
            continue
        dims = [dim for dim in run.dimensions if (rows[dim] != "").any()]
        if len(elements) > MAX_MULTIPLES and len(dims) > 1:
            _plot_lines(run, name, rows[rows[dims[0]] != ""], dims)
        elif elements:
            plot_multiples(
                run, f"strata_{name}", title, elements, partial(draw_variable, run), unit
            )


def _plot_lines(run: Run, name: str, rows: pd.DataFrame, dims: list[str]) -> None:
    """A panel for each label of the longest dimension, with a median for each stratum of the others."""
    longest = max(dims, key=lambda dim: rows[dim].nunique())
    others = [dim for dim in dims if dim != longest]
    title = f"{name} by {longest}, with a line for each {' and '.join(others)}"
    scenario = rows["scenario"].iloc[0]
    if rows["scenario"].nunique() > 1:
        title += f", in {scenario}"
    rows = rows[
        (rows["scenario"] == scenario)
        & ((rows["time"] > rows["time"].min()) | (not is_count(run, name)))
    ]
    groups = {
        element_name(name, [label]): group for label, group in rows.groupby(longest, sort=False)
    }

    def draw(axes: Axes, element: str) -> None:
        lines = list(groups[element].groupby(others, sort=False))
        for index, (labels, line) in enumerate(lines):
            shade = mpl.colormaps["viridis"](0.92 * index / max(len(lines) - 1, 1))
            label = (
                legend_label(", ".join(map(str, labels))) if len(lines) <= MAX_NAMED_LINES else None
            )
            axes.plot(clock(run, line["time"]), line["median"], color=shade, lw=0.9, label=label)
        time_axis(run, axes)

    plot_multiples(run, f"strata_{name}", title, list(groups), draw, unit_of(run, name))
