"""The look that all figures share: their colours, axes and sizes."""

from contextlib import AbstractContextManager
from datetime import date
from functools import lru_cache
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullFormatter

from epi_cli.model.changes import phase_starts
from epi_cli.report.layout.fonts import fonts_for
from epi_cli.report.layout.sheets import MARGINS, sheet
from epi_cli.store.run import Run
from epi_cli.store.writer import file_safe

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#666666")
INK = "#222222"
FITTED = "#000000"
"""The colour of a fitted line beside scenarios, which is none of theirs."""
PHONE_INCHES = 5.0
"""The width at which text of 9 points is 9.5 px high on a screen of 390 px."""

# By the unit of the ticks, from years down to seconds.
_DATES = {
    "formats": ["%Y", "%b", "%d %b", "%H:%M", "%H:%M", "%S.%f"],
    "zero_formats": ["", "%b %Y", "%d %b", "%d %b", "%H:%M", "%H:%M"],
    "offset_formats": ["", "%Y", "%Y", "%Y", "%d %b %Y", "%d %b %Y %H:%M"],
}


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def panels(
    run: Run,
    name: str,
    title: str,
    count: int,
    columns: int,
    size: tuple[float, float],
    *,
    is_size_fixed: bool = False,
) -> AbstractContextManager[list[Axes]]:
    """A `sheet` that is saved as the run's `figures/<name>`.

    Each panel is narrow enough to be read on a phone, unless what it shows needs its whole `size`.
    """
    chosen = run.spec.output.figures
    # The page cannot show a PDF, so one comes with a PNG.
    kinds = ("pdf", "png") if chosen == "pdf" else (chosen,)
    files = [run.folder / "figures" / f"{file_safe(name)}.{kind}" for kind in kinds]
    width = size[0] if is_size_fixed else min(size[0], PHONE_INCHES - MARGINS)
    is_one_column = min(count, columns) == 1 and not is_size_fixed
    return sheet(
        files,
        title,
        count,
        columns,
        (width, size[1]),
        dpi=170 if is_one_column else 130,
        text_width=PHONE_INCHES,
        fonts=_fonts_of(run),
    )


@lru_cache(maxsize=1)
def _fonts_of(run: Run) -> tuple[str, ...]:
    """Every label that a user has written is in one of these files."""
    files = [run.folder / name for name in ("config.yaml", "results.json") if run.has(name)]
    return fonts_for("".join(file.read_text("utf-8") for file in files))


def shortened(label: str, most: int) -> str:
    """A long label less its middle, since labels that begin alike differ at their ends."""
    return label if len(label) <= most else f"{label[: most // 2]}…{label[-((most - 1) // 2) :]}"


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
