"""Tables and numbers for standard output."""

import math
import sys
from collections.abc import Iterable, Sequence

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from epi_cli.cli.display import printable


def console() -> Console:
    """Prints text as it is. In a log, lines are as long as they need to be."""
    width = None if sys.stdout.isatty() else 10_000
    return Console(markup=False, emoji=False, highlight=False, width=width)


def figure(value: float | None, form: str = ".4g") -> str:
    if value is None or math.isnan(value):
        return ""
    return f"{value:,.0f}" if form == ".4g" and 1e4 <= abs(value) < 1e12 else format(value, form)


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Columns that are empty in every row are left out."""
    cells = list(rows)
    shown = [i for i in range(len(header)) if any(row[i] for row in cells)]
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for i in shown:
        table.add_column(
            Text(printable(header[i])), justify="right" if i else "left", overflow="fold"
        )
    for row in cells:
        table.add_row(*(Text(printable(row[i])) for i in shown))
    console().print(table)


def spread(statistics: dict[str, float | None], form: str = ".4g") -> str:
    """A median, and its 90% interval if that has any width."""
    median, low, high = (figure(statistics[name], form) for name in ("median", "q05", "q95"))
    return median if low == high else f"{median} ({low} to {high})"
