"""Laying out a figure's panels, title and legend, and saving it."""

import io
import math
import unicodedata
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from textwrap import wrap
from typing import Any

import matplotlib as mpl
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from epi_cli.report.layout.fonts import OWN_FONT
from epi_cli.report.layout.tiles import Tile, Tiling
from epi_cli.store.writer import replacing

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
# Inches. Fixed margins cost a third of what a layout engine does.
_LEFT, _RIGHT, _ABOVE, _BELOW, _LINE = 1.05, 0.2, 0.3, 0.55, 0.2
MARGINS = _LEFT + _RIGHT

_collected: ContextVar[dict[str, Figure] | None] = ContextVar("collected_figures", default=None)


class _StyledFigure(Figure):
    """A figure that keeps its look whenever it is drawn, since ticks are only made then."""

    fonts: tuple[str, ...] = (OWN_FONT,)

    def draw(self, renderer: Any) -> None:
        with _styled(self.fonts):
            super().draw(renderer)

    def _repr_png_(self) -> bytes:
        """How a notebook shows it, whether or not pyplot has been imported."""
        self.savefig(picture := io.BytesIO(), format="png", dpi=130)
        return picture.getvalue()


@contextmanager
def _styled(fonts: tuple[str, ...]) -> Iterator[None]:
    with mpl.rc_context(_STYLE | {"font.family": list(fonts)}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


@contextmanager
def collecting() -> Iterator[dict[str, Figure]]:
    """Within this, sheets are not saved, but gathered by the names that their files would have."""
    figures: dict[str, Figure] = {}
    token = _collected.set(figures)
    try:
        yield figures
    finally:
        _collected.reset(token)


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
    text_width: float | None = None,
    fonts: tuple[str, ...] = (OWN_FONT,),
) -> Iterator[list[Axes]]:
    """A grid of `count` axes, each `size` inches, saved on leaving. `note` goes beneath them.

    Whatever is drawn with a label goes into one legend, under the title and clear of the data. Those
    two keep within `text_width` inches, if that is given.
    """
    columns = min(columns, count)
    cell_width = max(size[0] + MARGINS, (text_width or 7.0) / columns)
    cell_height = size[1] + _ABOVE + _BELOW
    cells = [
        Tile(index % columns * cell_width, index // columns * cell_height, cell_width, cell_height)
        for index in range(count)
    ]
    width, height = columns * cell_width, math.ceil(count / columns) * cell_height
    with _styled(fonts):
        figure = _StyledFigure(figsize=(width, height))
        figure.fonts = fonts
        axes = [figure.add_axes(_plot_area(figure, cell)) for cell in cells]
        yield axes
        tiling = _add_words(figure, axes, cells, title, note, text_width or width)
        if (collected := _collected.get()) is not None:
            collected[files[0].stem] = figure
            return
        for file in files:
            _save(figure, file, dpi, tiling)


def _plot_area(figure: Figure, cell: Tile) -> tuple[float, float, float, float]:
    """A cell less its margins, in the figure's own coordinates."""
    width, height = figure.get_size_inches()
    return (
        (cell.left + _LEFT) / width,
        1 - (cell.top + cell.height - _BELOW) / height,
        (cell.width - MARGINS) / width,
        (cell.height - _ABOVE - _BELOW) / height,
    )


def _add_words(
    figure: Figure, axes: list[Axes], cells: list[Tile], title: str, note: str, room: float
) -> Tiling:
    """Make the figure taller, to hold the title and the legend above its panels and the note below."""
    width, panels_height = figure.get_size_inches()
    entries = _legend_entries(axes)
    widths = [0.62 + 0.068 * _length(label) for label in entries]
    columns = len(widths) if sum(widths) < room else int(room / max(widths))
    legend_height = _LINE * math.ceil(len(entries) / max(columns, 1))
    heading = wrap(title, int(8.7 * room * len(title) / max(_length(title), 1)))
    notes = wrap(note, int(15 * room))
    header = 0.2 + _LINE * len(heading) + legend_height
    footer = 0.17 * len(notes)
    height = header + panels_height + footer

    figure.set_size_inches(width, height)
    cells = [cell._replace(top=cell.top + header) for cell in cells]
    for panel in figure.axes:
        left, bottom, across, up = panel.get_position(original=True).bounds
        bottom, up = (bottom * panels_height + footer) / height, up * panels_height / height
        panel.set_position((left, bottom, across, up))
    x = 0.15 / width
    figure.text(x, 1 - 0.08 / height, "\n".join(heading), size=12, weight="bold", va="top")
    figure.text(x, footer / height, "\n".join(notes), size=8, color="#666666", va="top")
    if entries:
        legend = figure.legend(
            entries.values(),
            entries,
            loc="upper left",
            bbox_to_anchor=(0.1 / width, 1 - (header - legend_height - 0.08) / height),
            ncols=max(columns, 1),
            borderaxespad=0,
            borderpad=0.2,
            columnspacing=1.5,
        )
        for line in legend.get_lines():
            line.set_linewidth(max(line.get_linewidth(), 1.2))
    header_width = min(max([room, *widths]), width)
    return Tiling(width, height, [Tile(0, 0, header_width, header), *cells])


def _legend_entries(axes: list[Axes]) -> dict[str, Artist]:
    """Each label once, with the intervals last."""
    entries: dict[str, Artist] = {}
    for panel in axes:
        for handle, label in zip(*panel.get_legend_handles_labels(), strict=True):
            entries.setdefault(label, handle)
    return dict(sorted(entries.items(), key=lambda entry: entry[0].endswith("% interval")))


def _length(text: str) -> int:
    """In letters, of which a Chinese character is as wide as two."""
    return sum(1 + (unicodedata.east_asian_width(each) in "WF") for each in text)


def _save(figure: Figure, file: Path, dpi: int, tiling: Tiling) -> None:
    kind = file.suffix[1:]
    options: Any = {"pil_kwargs": _PNG} if kind == "png" else {}
    if kind != "pdf":
        options["metadata"] = {"Description": tiling.as_text()}
    with replacing(file) as path:
        figure.savefig(path, format=kind, dpi=dpi, **options)
