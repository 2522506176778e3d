"""A run's results on standard output."""

import math
import sys
from collections.abc import Iterable, Sequence

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from epi_cli.cli.display import printable
from epi_cli.store.run import Run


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


def print_fit(run: Run) -> None:
    results = run.results
    columns = {
        "median": ("median", ".4g"),
        "q05": ("5%", ".4g"),
        "q95": ("95%", ".4g"),
        "ess_bulk": ("ESS", ".0f"),
        "r_hat": ("R-hat", ".3f"),
    }
    knots = {f"{n}[{i}]": day for n, days in results["knots"].items() for i, day in enumerate(days)}
    print_table(
        ["parameter", "at", *(title for title, _ in columns.values()), "accepted", "truth"],
        (
            [
                str(name),
                knots.get(str(name), ""),
                *(figure(row[column], form) for column, (_, form) in columns.items()),
                figure(results.get("acceptance", {}).get(name), ".0%"),
                figure(results.get("truth", {}).get(name)),
            ]
            for name, row in run.summary.iterrows()
        ),
    )
    out = console()
    out.print(f"\n{results['verdict']}", style="bold green" if results["converged"] else "bold red")
    for line in results["problems"] + results["cautions"]:
        out.print(f"- {line}")


def print_simulation(run: Run) -> None:
    scenarios = run.results["scenarios"]
    columns = [
        {f"{name} at the end": value for name, value in own["final_state"].items()} | own["derived"]
        for own in scenarios.values()
    ]
    names = dict.fromkeys(name for column in columns for name in column)
    is_random = any(own["replicates"] > 1 for own in scenarios.values())
    print_table(
        ["mean" if is_random else "", *scenarios],
        ([name, *(figure(column.get(name)) for column in columns)] for name in names),
    )
