"""The answers about outcomes, their contrasts and policies."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from epi_cli.analysis.decisions.contrasts import best_by_price
from epi_cli.errors import listing
from epi_cli.findings import Severity
from epi_cli.lazy import pd
from epi_cli.report.answers.answer import Answer, figure, spread
from epi_cli.report.answers.epidemic_summary import day_in_words
from epi_cli.spec.dimensions import base_name
from epi_cli.store.run import Run

MAX_SENTENCES = 6
MAX_ROWS = 60


def rounded(value: float) -> str:
    """A number for a sentence, to three digits."""
    value = float(f"{value:.3g}") + 0.0
    return f"{value:,.0f}" if 100 <= abs(value) < 1e15 else f"{value:g}"


def _amount(statistics: Mapping[str, Any], sign: float = 1, unit: str = "") -> str:
    """The median and any interval, as in `22,700 admissions (21,600 to 23,400)`."""
    low, median, high = map(rounded, sorted(sign * statistics[q] for q in ("q05", "median", "q95")))
    return f"{median}{unit}" if low == high else f"{median}{unit} ({low} to {high})"


def overall(run: Run, table: pd.DataFrame) -> pd.DataFrame:
    """A table's rows for all strata together."""
    return table[(table[table.columns.intersection(run.dimensions)] == "").all(axis=1)]


def last_comparison(run: Run, name: str) -> pd.DataFrame:
    """A table of the comparison. Of a forecast from several cut-offs, only the last one's rows."""
    table, against = run.table(name), run.results["decisions"]["against"]
    if not run.spec.predict.cutoffs or run.manifest["command"] != "predict":
        return table
    return table[table["scenario"].str.endswith("@" + against.rpartition("@")[2])]


def add_decisions(answer: Answer, run: Run) -> None:
    """Lead the answer with the outcomes and their contrasts, if the run has any."""
    decisions = run.results.get("decisions")
    if not decisions:
        return
    theirs, answer.tables = answer.tables, []
    sentences = _add_outcomes(answer, run, decisions)
    if run.has("contrasts.csv"):
        sentences = _add_contrasts(answer, run, decisions) or sentences
    if run.has("cost_effectiveness.csv"):
        sentences += _add_costs(answer, run)
    if run.has("policies.csv"):
        sentences += _add_policies(answer, run, decisions)
    answer.tables += theirs
    if not answer.findings and "conditioned_on" not in run.results and sentences:
        sentences.append(answer.headline)
        answer.headline = "This follows from the config's values, and leaves out their uncertainty."
    answer.findings = sentences + answer.findings


def _outcome_cell(run: Run, statistics: Mapping[str, Any] | None, kind: str) -> str:
    if not statistics or statistics["median"] is None:
        return ""
    if kind != "time":
        return spread(statistics)
    low, median, high = (day_in_words(run, statistics[q]) for q in ("q05", "median", "q95"))
    return median if low == high else f"{median} ({low} to {high})"


def _add_outcomes(answer: Answer, run: Run, decisions: Mapping[str, Any]) -> list[str]:
    """Add the table of outcomes. Return a sentence for each one of the first scenario."""
    scenarios, kinds = decisions["scenarios"], decisions["kinds"]
    rows = [
        [
            name,
            *(_outcome_cell(run, each["outcomes"].get(name), kind) for each in scenarios.values()),
        ]
        for name, kind in kinds.items()
    ]
    totalled = {name for each in scenarios.values() for name in each["outcomes"]}
    if apart := [name for name in kinds if name not in totalled]:
        answer.points.append(
            f"There is no total of {listing(apart, 4)} over the strata, which are in outcomes.csv. "
            "For one number, use sum(...)."
        )
    answer.points += [
        f"In {scenario}, {name} has no value in {statistics['missing']:.1%} of the paths, "
        "which its figures leave out."
        for scenario, found in scenarios.items()
        for name, statistics in found["outcomes"].items()
        if statistics["missing"]
    ]
    rows = [row for row in rows if any(row[1:])]
    ends = ["up to", *(day_in_words(run, each["end"]) for each in scenarios.values())]
    caption = f"Outcomes from {day_in_words(run, run.timeline.origin)}, unless they name a span"
    by_stratum = _rows_by_stratum(run, decisions)
    answer.add_table(
        ["outcome", *scenarios], [ends, *rows, *by_stratum] * bool(rows or by_stratum), caption
    )
    lead = f"In {next(iter(scenarios))}, the outcome" if len(scenarios) > 1 else "The outcome"
    return [f"{lead} {name} is {first}." for name, first, *_ in rows[:MAX_SENTENCES] if first]


def _rows_by_stratum(run: Run, decisions: Mapping[str, Any]) -> list[list[str]]:
    """Each outcome in each stratum and scenario, if those make a short table."""
    kinds, scenarios = decisions["kinds"], decisions["scenarios"]
    labels = [each for each in run.spec.dimensions.values() if isinstance(each, list)]
    if not (labels and kinds) or math.prod(map(len, labels)) * len(kinds) > MAX_ROWS:
        return []
    table = run.table("outcomes.csv")
    table = table.drop(overall(run, table).index)
    rows = []
    for name, kind in kinds.items():
        values = run.by_element(table.dropna(subset=name).assign(outcome=name), "outcome")
        for element, paths in values.groupby("outcome", sort=False):
            cells = dict.fromkeys(scenarios, "")
            for scenario, found in paths.groupby("scenario")[name]:
                levels = zip(
                    ("q05", "median", "q95"), found.quantile([0.05, 0.5, 0.95]), strict=True
                )
                cells[scenario] = _outcome_cell(run, dict(levels), kind)
            rows.append([str(element), *(cells[scenario] for scenario in scenarios)])
    return rows


def _add_contrasts(answer: Answer, run: Run, decisions: Mapping[str, Any]) -> list[str]:
    """Add the table of differences. Return a sentence for each scenario, about the leading outcome."""
    table = run.table("contrasts.csv").dropna(subset="median")
    totals = overall(run, table)
    table = run.by_element(pd.concat([totals, table.drop(totals.index)]), "outcome")
    rows = [
        [
            row["scenario"],
            row["against"],
            row["outcome"],
            spread(row),
            figure(row["chance_lower"], ".0%") * (row["sd"] > 0),
        ]
        for _, row in table[:MAX_ROWS].iterrows()
    ]
    header = ["scenario", "less", "outcome", "difference", "chance that it is lower"]
    answer.add_table(header, rows, "Differences, path by path")
    table = table[table["against"] == decisions["against"]]
    if not len(table):
        return []
    lead = (run.spec.compare and run.spec.compare.harm) or table["outcome"].iloc[0]
    leading = table[table["outcome"] == lead][:MAX_SENTENCES]
    return [_contrast_in_words(run, dict(row), decisions) for _, row in leading.iterrows()]


def _contrast_in_words(run: Run, row: Mapping[str, Any], decisions: Mapping[str, Any]) -> str:
    name, scenario, against = row["outcome"], row["scenario"], row["against"]
    if row["sd"] == 0 and row["mean"] == 0:
        return f"There is no difference in {name} between {scenario} and {against}."
    sign, kind = (
        1 if (row["median"] or row["mean"]) > 0 else -1,
        decisions["kinds"][base_name(name)],
    )
    if kind != "count":
        units = f" {run.timeline.unit}s"
        less, more = (
            (f"{units} earlier", f"{units} later") if kind == "time" else (" lower", " higher")
        )
        amount = _amount(row, sign, more if sign > 0 else less)
        return f"Compared with {against}, {name} in {scenario} is {amount}."
    noun = name.removeprefix("total_")
    amount = _amount(
        row, sign, f" {noun} events" if noun in run.spec.model.transitions else f" {noun}"
    )
    start, end = decisions["spans"][base_name(name)]
    clock = run.timeline.clock
    span = (
        "by "
        f"{day_in_words(run, decisions['scenarios'][scenario]['end'] if end is None else clock(end))}"
    )
    span = f"after {day_in_words(run, clock(start))} and {span}" if start else span
    if run.manifest["command"] == "predict":
        return (
            f"Compared with {against}, {scenario} would {'add' if sign > 0 else 'avert'} {amount} "
            f"{span}."
        )
    better, worse = (against, scenario) if sign > 0 else (scenario, against)
    return f"Compared with {worse}, {better} averted {amount} {span}."


def _add_costs(answer: Answer, run: Run) -> list[str]:
    """Add the table of costs. Return a sentence on which scenario is best."""
    table = last_comparison(run, "cost_effectiveness.csv").dropna(subset=["extra_cost", "averted"])
    settings = run.spec.compare
    assert settings is not None
    if not len(table):
        return []
    answer.add_table(
        ["scenario", f"extra {settings.cost}", f"{settings.harm} averted", "for each one averted"],
        (
            [
                row["scenario"],
                figure(row["extra_cost"]),
                figure(row["averted"]),
                _price_in_words(dict(row)),
            ]
            for _, row in table.iterrows()
        ),
        f"Means, against {table['against'].iloc[0]}",
    )
    names = [table["against"].iloc[0], *table["scenario"]]
    frontier = best_by_price(np.append(0, table["extra_cost"]), np.append(0, table["averted"]))
    if len(frontier) == 1:
        best = names[frontier[0][1]]
        return [
            f"On average, {best} has the least {settings.cost} and the least {settings.harm}, so it "
            "is best at any price."
        ]
    later = ", then ".join(f"{names[best]} from {rounded(price)}" for price, best in frontier[1:])
    return [
        f"By the price put on averting one of the {settings.harm}, the best on average is "
        f"{names[frontier[0][1]]} at first, then {later}."
    ]


def _price_in_words(row: Mapping[str, Any]) -> str:
    cost, averted = row["extra_cost"], row["averted"]
    if averted <= 0:
        return "averts none, or adds some"
    if cost <= 0:
        return "costs nothing more"
    low, high = (figure(row[f"cost_per_averted_{q}"]) for q in ("q05", "q95"))
    return figure(row["cost_per_averted"]) + (f" ({low} to {high})" if low != high else "")


def _add_policies(answer: Answer, run: Run, decisions: Mapping[str, Any]) -> list[str]:
    """Add the table of when the policies are on. Return a sentence if no policy ever is."""
    table, rows = run.by_element(run.table("policies.csv"), "policy"), []
    for (scenario, policy), spells in table.groupby(["scenario", "policy"], sort=False):
        found = decisions["scenarios"][scenario]
        by_path = (spells["off"].fillna(found["end"]) - spells["on"]).groupby(spells["path"])
        starts = spells.groupby("path")["on"].min()
        cells = [
            _quantiles(each, form)
            for each, form in ((starts, ".1f"), (by_path.size(), ".0f"), (by_path.sum(), ".1f"))
        ]
        share = figure(len(starts) / found["paths"], ".0%") if found["paths"] > 1 else ""
        rows.append([str(scenario), str(policy), share, *cells])
    unit = run.timeline.unit
    header = ["scenario", "policy", "comes on in", f"first on {unit}", "spells", f"{unit}s on"]
    answer.add_table(header, rows[:MAX_ROWS], "Policies, in the paths in which they come on")
    return [] if rows else ["No policy ever comes on."]


def _quantiles(values: pd.Series, form: str) -> str:
    return spread(
        dict(zip(("q05", "median", "q95"), values.quantile([0.05, 0.5, 0.95]), strict=True)), form
    )


def rest_on_fit(answer: Answer, run: Run) -> Answer:
    """The answer of paths from draws, with what those are conditioned on and any failure of their fit."""
    results = run.results
    answer.headline = results["conditioned_on"]
    if results["problems"]:
        answer.is_good, answer.headline = False, results["verdict"]
        answer.points += [*run.messages(Severity.FAILURE), results["conditioned_on"]]
    return answer
