"""The answer of `sensitivity`."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from epi_cli.lazy import pd
from epi_cli.report.answers.answer import Answer
from epi_cli.report.answers.decisions import MAX_ROWS, MAX_SENTENCES, overall, rest_on_fit
from epi_cli.store.run import Run

MAX_PARAMETERS = 12


def indices_by_outcome(run: Run) -> dict[tuple[str, str], pd.DataFrame]:
    """The rows of each scenario and outcome, most important first. Strata show only without totals."""
    table = run.table("sensitivity.csv")
    table = run.by_element(overall(run, table) if len(overall(run, table)) else table, "outcome")
    table["importance"] = table["total_order"].fillna(table["prcc"].abs())
    return {
        (str(scenario), str(outcome)): rows.sort_values("importance", ascending=False)[
            :MAX_PARAMETERS
        ]
        for (scenario, outcome), rows in table.groupby(["scenario", "outcome"], sort=False)
    }


def answer_sensitivity(run: Run) -> Answer:
    answer, scenarios, rows = Answer(), run.results["sensitivity"], []
    for (scenario, outcome), ranked in indices_by_outcome(run).items():
        chance = scenarios[scenario]["outcomes"].get(outcome, {}).get("chance")
        subject = f"{outcome} in {scenario}" if len(scenarios) > 1 else outcome
        answer.findings.append(_driver_in_words(subject, dict(ranked.iloc[0]), chance))
        rows += [
            [scenario * (len(scenarios) > 1), outcome, row["parameter"]]
            + [_index_cell(dict(row), index) for index in ("first_order", "total_order", "prcc")]
            for _, row in ranked.iterrows()
        ]
    del answer.findings[MAX_SENTENCES:]
    header = [
        "scenario",
        "outcome",
        "parameter",
        "share of the variance alone",
        "with interactions",
        "rank correlation",
    ]
    caption = "Each index with its Monte Carlo error"
    answer.add_table(header, rows[:MAX_ROWS], caption)
    if run.results.get("fit"):
        answer.points.append(
            "A fit's parameters depend on each other, so there are no Sobol indices. Each "
            "correlation holds the other parameters fixed."
        )
    return rest_on_fit(answer, run)


def _index_cell(row: Mapping[str, Any], index: str) -> str:
    if math.isnan(row[index]):
        return ""
    return (
        f"{round(row[index], 2) + 0.0:.2f} ± {(row[f'{index}_q95'] - row[f'{index}_q05']) / 2:.2f}"
    )


def _driver_in_words(subject: str, row: Mapping[str, Any], chance: float | None) -> str:
    if not row["importance"] > 0:
        return f"No parameter is found to move {subject}."
    if math.isnan(row["total_order"]):
        sentence = (
            f"{row['parameter']} goes most closely with {subject}, at a partial rank correlation of "
            f"{row['prcc']:.2f}."
        )
    else:
        alone, in_all = np.clip(
            [row["first_order"], max(row["first_order"], row["total_order"])], 0, 1
        )
        sentence = (
            f"{row['parameter']} matters most for {subject}: it explains {alone:.0%} of the "
            f"variance alone, and {in_all:.0%} with its interactions."
        )
    return sentence + (
        f" {min(chance, 1):.0%} of the variance is chance, which no parameter explains."
        if chance
        else ""
    )
