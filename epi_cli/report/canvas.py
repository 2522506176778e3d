"""The look that all figures share, and saving them."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import date
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from epi_cli.model.phases import phase_starts
from epi_cli.store.run import Run
from epi_cli.store.writer import file_safe, replacing

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#666666")
INK = "#222222"

_STYLE: Any = {
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlesize": 10,
    "axes.titley": 1.0,
    "font.size": 9,
    "legend.frameon": False,
    "svg.fonttype": "none",
    "text.parse_math": False,  # A dollar sign in a user's label is a dollar sign.
}
# Inches. Fixed margins cost a third of what a layout engine does.
_LEFT, _RIGHT, _ABOVE, _BELOW, _HEADER = 1.0, 0.2, 0.3, 0.55, 0.65


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


@contextmanager
def panels(
    run: Run, name: str, title: str, count: int, columns: int, size: tuple[float, float]
) -> Iterator[list[Axes]]:
    """A grid of `count` axes, each `size` inches, saved as `figures/<name>` on leaving.

    Whatever is drawn with a label goes into one legend, under the title and clear of the data.
    """
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    cell_width = max(size[0] + _LEFT + _RIGHT, 7.0 / columns)
    cell_height = size[1] + _ABOVE + _BELOW
    width, height = columns * cell_width, rows * cell_height + _HEADER
    with mpl.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(figsize=(width, height))
        axes = []
        for index in range(count):
            row, column = divmod(index, columns)
            left, bottom = column * cell_width + _LEFT, (rows - 1 - row) * cell_height + _BELOW
            inner = cell_width - _LEFT - _RIGHT
            axes.append(
                figure.add_axes((left / width, bottom / height, inner / width, size[1] / height))
            )
        yield axes
        figure.text(0.15 / width, 1 - 0.12 / height, title, size=12, weight="bold", va="top")
        _legend(figure, axes, (0.08 / width, 1 - 0.33 / height))
        # The page cannot show a PDF, so one comes with a PNG.
        for kind in {"pdf": ("pdf", "png")}.get(
            run.spec.output.figures, (run.spec.output.figures,)
        ):
            with replacing(run.folder / "figures" / f"{file_safe(name)}.{kind}") as path:
                options: Any = {"pil_kwargs": {"compress_level": 3}} if kind == "png" else {}
                figure.savefig(path, format=kind, dpi=130, **options)


def _legend(figure: Figure, axes: list[Axes], corner: tuple[float, float]) -> None:
    entries: dict[str, Artist] = {}
    for panel in axes:
        for handle, label in zip(*panel.get_legend_handles_labels(), strict=True):
            entries.setdefault(label, handle)
    if entries:
        columns = max(1, int(figure.get_figwidth() / (0.6 + 0.07 * np.mean([*map(len, entries)]))))
        figure.legend(
            list(entries.values()),
            list(entries),
            loc="upper left",
            bbox_to_anchor=corner,
            ncols=columns,
        )


def legend_label(text: str) -> str:
    """A user's text as a label. Matplotlib hides one that starts with an underscore."""
    return f" {text}" if text.startswith("_") else text


def clock(run: Run, times: Any) -> Any:
    """Values of a `time` column as positions on a time axis: dates, if the run has them."""
    start = run.spec.time.start
    if not isinstance(start, date):
        return np.asarray(times)
    return np.datetime64(start, "s") + np.round(np.asarray(times) * 86400).astype("timedelta64[s]")


def time_axis(run: Run, axes: Axes) -> None:
    if isinstance(run.spec.time.start, date):
        locator = AutoDateLocator(minticks=3, maxticks=7)  # type: ignore[no-untyped-call]
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
        axes.set_xlabel("Date")
    else:
        axes.set_xlabel("Day")
    for start in list(phase_starts(run.spec, run.timeline).values())[1:]:
        axes.axvline(clock(run, [start + run.timeline.origin])[0], color=INK, lw=0.5, alpha=0.3)
    axes.margins(x=0.01)
    axes.grid(axis="y", alpha=0.25)
    number_axis(axes.yaxis, 5)


def number_axis(axis: Any, ticks: int) -> None:
    """Few ticks, written out in full with no offset to overlook."""
    axis.set_major_locator(MaxNLocator(ticks, steps=[1, 2, 2.5, 5, 10]))
    axis.set_major_formatter(FuncFormatter(_tick))


def _tick(value: float, _position: Any) -> str:
    return f"{value:,.8g}" if value == 0 or 1e-4 <= abs(value) < 1e8 else f"{value:.4g}"
