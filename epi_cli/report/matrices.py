"""Each matrix under `inputs`, as a heat map."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm

from epi_cli.arrays import Floats
from epi_cli.report.canvas import INK, panels
from epi_cli.store.run import Run

MAX_ANNOTATED = 10
MAX_TICKS = 60


def plot_matrices(run: Run) -> None:
    table = run.table("matrices.csv", text=("input", "row", "column"))
    for name, rows in table.groupby("input", sort=False):
        labels = list(rows["row"].unique())
        values = rows["value"].to_numpy().reshape(len(labels), -1)
        side = float(np.clip(0.15 * len(labels), 3.5, 9))
        # Room for the longest label, beside the map and under it.
        margin = min(0.075 * max(map(len, labels)), 2.5)
        size = side + margin + 1, side + margin
        with panels(
            run, f"matrix_{name}", f"The matrix {name}", 1, 1, size, is_size_fixed=True
        ) as (frame,):
            frame.set_axis_off()
            width = (frame.get_position().width * frame.figure.bbox.width) / frame.figure.dpi
            left, bottom = margin / width, margin / size[1]
            axes = frame.inset_axes((left, bottom, side / width, 1 - bottom))
            key = frame.inset_axes((left + (side + 0.2) / width, bottom, 0.15 / width, 1 - bottom))
            _draw_heat_map(axes, key, values, labels)
            dimension = run.spec.inputs[str(name)].matrix
            axes.set_ylabel(f"Row: the {dimension} that has the contacts, or is left")
            axes.set_xlabel(f"Column: the {dimension} that is met, or entered")


def _draw_heat_map(axes: Axes, key: Axes, values: Floats, labels: list[str]) -> None:
    # On a plain scale, a few large entries would leave all the others white.
    is_skewed = len(labels) > MAX_ANNOTATED and values.max() > 10 * values.mean()
    scale = PowerNorm(0.4 if is_skewed else 1.0, vmin=0)
    image = axes.imshow(values, cmap="Blues", norm=scale, interpolation="nearest", aspect="auto")
    axes.figure.colorbar(image, cax=key)
    ticks = range(0, len(labels), -(-len(labels) // MAX_TICKS))
    names = [labels[tick][:32] for tick in ticks]
    axes.set_xticks(ticks, names, rotation=0 if len(labels) * max(map(len, names)) < 40 else 90)
    axes.set_yticks(ticks, names)
    if len(labels) <= MAX_ANNOTATED:
        for (row, column), value in np.ndenumerate(values):
            shade = "white" if value > 0.6 * values.max() else INK
            axes.text(column, row, f"{value:.3g}", ha="center", va="center", size=8, color=shade)
