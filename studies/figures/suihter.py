"""SUIHTER and its hidden tables."""

import numpy as np

from epi_cli import Run
from epi_cli.report.curves import draw_variable
from studies import runs
from studies.figure import Figure, Sheet
from studies.figures.drawings import WIDE, table, traces
from studies.tables import cells, chances, counts


def chance_over_time(sheet: Sheet, run: Run, source: str, target: str) -> None:
    with sheet(1, 1, WIDE) as (axes,):
        draw_variable(run, axes, f"p_{cells(run)[source, target]}")
        axes.set_ylim(bottom=0)
        axes.set_ylabel(f"P({source} → {target}) per day")


def coefficient_traces(sheet: Sheet, run: Run) -> None:
    draws = {
        f"S → {target}, coefficient {term}": run.draws[f"b_{cells(run)['S', target]}[{term - 1}]"]
        for target in "SU"
        for term in (4, 5)
    }
    traces(sheet, run, draws)


def chance_traces(sheet: Sheet, run: Run) -> None:
    draws = chances(run, 2)
    traces(sheet, run, {f"P({a} → {b})": draws[a, b] for a, b in ("SS", "SU", "HT", "TH")})


def chance_table(sheet: Sheet, run: Run, day: int) -> None:
    names = run.spec.model.compartments
    means = {pair: draws.mean() for pair, draws in chances(run, day).items()}
    texts = {(name, name): "1" for name in names} | {
        pair: f"{mean:.6f}" if mean > 0.99 else f"{mean:.3g}" for pair, mean in means.items()
    }
    table(sheet, names, texts)


def bounds_table(sheet: Sheet, run: Run) -> None:
    texts = {
        pair: "\nto ".join(
            dict.fromkeys(f"{end:,.0f}" for end in np.quantile(draws, [0.025, 0.975]))
        )
        for pair, draws in counts(run, 2).items()
    }
    table(sheet, run.spec.model.compartments, texts)


FIGURES = [
    Figure("1", "The chance of infection", chance_over_time, runs.TABLES, source="S", target="U"),
    Figure("2", "The chance of detection", chance_over_time, runs.TABLES, source="U", target="I"),
    Figure("3", "Traces of coefficients", coefficient_traces, runs.TABLES),
    Figure("4", "Traces of transition probabilities on day 2", chance_traces, runs.TABLES),
    Figure(
        "table3",
        "Mean transition probabilities on day 2, 2020-08-21",
        chance_table,
        runs.TABLES,
        day=2,
    ),
    Figure(
        "table4",
        "Mean transition probabilities on day 70, 2020-10-28",
        chance_table,
        runs.TABLES,
        day=70,
    ),
    Figure("table5", "Who moved where on day 2, with 95% bounds", bounds_table, runs.TABLES),
]
