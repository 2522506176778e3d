"""The look that all figures share, and saving them."""

import math
import warnings
import zlib
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from datetime import date
from pathlib import Path
from textwrap import wrap
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullFormatter
from matplotlib.transforms import Bbox

from epi_cli.model.changes import phase_starts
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
# Runs of one colour are most of a figure, so looking for nothing else is quicker and as small.
_PNG = {"compress_type": zlib.Z_RLE}
# By the unit of the ticks, from years down to seconds.
_DATES = {
    "formats": ["%Y", "%b", "%d %b", "%H:%M", "%H:%M", "%S.%f"],
    "zero_formats": ["", "%b %Y", "%d %b", "%d %b", "%H:%M", "%H:%M"],
    "offset_formats": ["", "%Y", "%Y", "%Y", "%d %b %Y", "%d %b %Y %H:%M"],
}
# Inches. Fixed margins cost a third of what a layout engine does.
_LEFT, _RIGHT, _ABOVE, _BELOW, _LINE = 1.0, 0.2, 0.3, 0.55, 0.2


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def panels(
    run: Run, name: str, title: str, count: int, columns: int, size: tuple[float, float]
) -> AbstractContextManager[list[Axes]]:
    """A `sheet` that is saved as the run's `figures/<name>`."""
    chosen = run.spec.output.figures
    # The page cannot show a PDF, so one comes with a PNG.
    kinds = ("pdf", "png") if chosen == "pdf" else (chosen,)
    files = [run.folder / "figures" / f"{file_safe(name)}.{kind}" for kind in kinds]
    return sheet(files, title, count, columns, size)


@contextmanager
def sheet(
    files: list[Path],
    title: str,
    count: int,
    columns: int,
    size: tuple[float, float],
    *,
    note: str = "",
    dpi: int = 130,
) -> Iterator[list[Axes]]:
    """A grid of `count` axes, each `size` inches, saved on leaving. `note` goes beneath them.

    Whatever is drawn with a label goes into one legend, under the title and clear of the data.
    """
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    cell_width = max(size[0] + _LEFT + _RIGHT, 7.0 / columns)
    cell_height = size[1] + _ABOVE + _BELOW
    width, height = columns * cell_width, rows * cell_height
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
        # The words stand outside the figure's own edges, and the saved area grows to hold them.
        above = height + _LINE * _legend(figure, axes) + 0.1
        heading, notes = wrap(title, int(8.7 * width)), wrap(note, int(15 * width))
        x = 0.15 / width
        figure.text(x, above / height, "\n".join(heading), size=12, weight="bold", va="bottom")
        figure.text(x, 0, "\n".join(notes), size=8, color=colour(6), va="top")
        area = Bbox([[0, -0.17 * len(notes)], [width + 0.15, above + _LINE * len(heading) + 0.1]])
        for file in files:
            kind = file.suffix[1:]
            options: Any = {"pil_kwargs": _PNG} if kind == "png" else {}
            with replacing(file) as path:
                figure.savefig(path, format=kind, dpi=dpi, bbox_inches=area, **options)


def _legend(figure: Figure, axes: list[Axes]) -> int:
    """Put the legend just above the figure. Return its number of lines."""
    entries: dict[str, Artist] = {}
    for panel in axes:
        for handle, label in zip(*panel.get_legend_handles_labels(), strict=True):
            entries.setdefault(label, handle)
    if not entries:
        return 0
    widths, room = [0.62 + 0.068 * len(label) for label in entries], figure.get_figwidth()
    columns = len(widths) if sum(widths) < room else max(1, int(room / max(widths)))
    labels = sorted(entries, key=lambda label: label.endswith("% interval"))
    legend = figure.legend(
        [entries[label] for label in labels],
        labels,
        loc="lower left",
        bbox_to_anchor=(0.1 / room, 1),
        ncols=columns,
        borderaxespad=0,
        columnspacing=1.5,
    )
    for line in legend.get_lines():
        line.set_linewidth(max(line.get_linewidth(), 1.2))
    return math.ceil(len(entries) / columns)


def legend_label(text: str) -> str:
    """A user's text as a label. Matplotlib hides one that starts with an underscore."""
    return f" {text}" if text.startswith("_") else text


def clock(run: Run, times: Any) -> Any:
    """Values of a `time` column as positions on a time axis: dates, if the run has them."""
    start = run.spec.time.start
    if not isinstance(start, date):
        return np.asarray(times)
    seconds = np.round(np.asarray(times) * run.timeline.unit_days * 86400)
    return np.datetime64(start, "s") + seconds.astype("timedelta64[s]")


def time_axis(run: Run, axes: Axes) -> None:
    if isinstance(run.spec.time.start, date):
        fewest, most = (3, 7) if inches(axes.xaxis) > 4 else (2, 5)
        locator = AutoDateLocator(minticks=fewest, maxticks=most)  # type: ignore[no-untyped-call]
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator, **_DATES))  # type: ignore[no-untyped-call]
        axes.set_xlabel("Date")
    else:
        axes.set_xlabel(run.timeline.unit.title())
        axes.xaxis.set_major_formatter(FuncFormatter(lambda time, _: f"{time:.8g}"))
        if run.timeline.is_in_calendar_years:
            axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
    for start in list(phase_starts(run.spec, run.timeline).values())[1:]:
        x = clock(run, [run.timeline.clock(start)])[0]
        axes.axvline(x, color=INK, lw=0.5, alpha=0.3, label="new phase")
    axes.margins(x=0.01)
    low, high = axes.dataLim.intervaly
    if (
        0 < low <= high < 1.001 * low
    ):  # The rounding errors of a steady level must not fill the plot.
        axes.update_datalim([(0, 0.9 * low), (0, 1.1 * high)], updatex=False)
        axes.autoscale_view()
    axes.grid(axis="y", alpha=0.25)
    number_axis(axes.yaxis, 5)


def log_axis(axes: Axes, has_zero: bool = False) -> None:
    """A logarithmic vertical axis, labelled with plain numbers. With a zero, it is linear up to 1."""
    if has_zero:
        axes.set_yscale("symlog", linthresh=1, linscale=0.3)
        axes.set_ylim(bottom=-0.3)
    else:
        axes.set_yscale("log", nonpositive="mask")
    axes.yaxis.set_major_formatter(FuncFormatter(_tick))
    axes.yaxis.set_minor_formatter(NullFormatter())


def inches(axis: Any) -> float:
    """The length of an axis."""
    along = int(axis.axis_name == "y")
    return float(axis.axes.get_position().size[along] * axis.figure.get_size_inches()[along])


def number_axis(axis: Any, ticks: int) -> None:
    """Few ticks, written out in full with no offset to overlook."""
    axis.set_major_locator(MaxNLocator(ticks, steps=[1, 2, 2.5, 5, 10]))
    axis.set_major_formatter(FuncFormatter(_tick))


def _tick(value: float, _position: Any) -> str:
    return f"{value:,.8g}" if value == 0 or 1e-4 <= abs(value) < 1e8 else f"{value:.4g}"
