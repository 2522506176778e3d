"""The answers of `fit` and `diagnose`."""

from __future__ import annotations

import re

from epi_cli.findings import Severity
from epi_cli.lazy import pd
from epi_cli.report.answers.answer import Answer, figure, spread
from epi_cli.report.answers.epidemic_summary import epidemic_in_words, reproduction_in_words
from epi_cli.report.answers.likelihood import add_likelihood
from epi_cli.report.answers.modes import add_modes
from epi_cli.spec.dimensions import base_name
from epi_cli.store.run import Run

MAX_ROWS = 60
_COLUMNS = {
    "median": ("median", ".4g"),
    "q05": ("5%", ".4g"),
    "q95": ("95%", ".4g"),
    "mcse_mean": ("MC error", ".2g"),
    "ess_bulk": ("ESS", ".0f"),
    "ess_tail": ("tail ESS", ".0f"),
    "r_hat": ("R-hat", ".3f"),
}


def _add_estimates(answer: Answer, run: Run, summary: pd.DataFrame) -> None:
    results = run.results
    if run.dimensions and len(summary) > MAX_ROWS:  # What all strata share comes first.
        summary = summary.sort_index(
            key=lambda names: names.str.contains("[", regex=False), kind="stable"
        )

    def knot_of(name: str) -> str:
        days = results.get("knots", {}).get(base_name(name))
        number = re.search(r"[\[,]([0-9]+)\]$", name)
        return str(days[int(number[1])]) if days and number else ""

    columns = {name: how for name, how in _COLUMNS.items() if name in summary}
    if results.get("draws") == 1:
        columns["median"] = "value", ".4g"
    answer.add_table(
        ["parameter", "at", *(title for title, _ in columns.values()), "accepted", "truth"],
        (
            [
                str(name),
                knot_of(str(name)),
                *(figure(row[column], form) for column, (_, form) in columns.items()),
                figure(results.get("acceptance", {}).get(name), ".0%"),
                figure(results.get("truth", {}).get(name)),
            ]
            for name, row in summary.iloc[:MAX_ROWS].iterrows()
        ),
        f"The first {MAX_ROWS} of the {len(summary)} in summary.csv"
        if len(summary) > MAX_ROWS
        else "",
    )


def answer_fit(run: Run) -> Answer:
    results = run.results
    points = run.messages(Severity.FAILURE, Severity.MINOR, Severity.NOTE)
    answer = Answer(results["verdict"], results["converged"], points)
    if results["method"] != "evaluate":
        answer.findings = reproduction_in_words(run) + epidemic_in_words(run)
    for name, distribution in results.get("gamma_posteriors", {}).items():
        answer.points.append(
            f"{name} ~ gamma({distribution['shape']:.10g}, {distribution['rate']:.3f})"
        )
    if run.has("noise.csv"):
        for _, row in run.table("noise.csv").iterrows():
            answer.points.append(
                f"Of the variance in {row['series']} one row ahead, {row['process_share']:.1%} "
                f"({row['q05']:.1%} to {row['q95']:.1%}) comes from the process, and the rest "
                "from measurement."
            )
    _add_estimates(answer, run, run.summary.drop(columns="ess_tail"))
    add_likelihood(answer, run)
    add_modes(answer, run)
    misfit = results.get("misfit", [])
    answer.add_table(
        ["series", "phase", "RMSE", "median relative error"],
        (
            [
                errors["series"],
                errors["phase"],
                figure(errors["rmse"]),
                figure(errors["median_relative_error"], ".1%"),
            ]
            for errors in misfit
            if errors["phase"] == "all" or len({other["series"] for other in misfit}) == 1
        ),
    )
    if results["likelihood"] == "tables" and run.has("phases.csv"):
        chances = run.table("phases.csv").query("variable.str.startswith('p_')")
        rows = chances.groupby("variable", sort=False).agg({"median": "mean", "r_hat": "max"})
        cells = (
            [str(name), figure(row["median"]), figure(row["r_hat"], ".2f")]
            for name, row in rows.iterrows()
        )
        answer.add_table(
            ["probability", "mean over phases", "worst R-hat"], cells, "By phase in phases.csv"
        )
    return answer


def answer_diagnosis(run: Run) -> Answer:
    results = run.results
    points = [str(finding) for finding in run.findings if finding.text in results["problems"]]
    answer = Answer(results["verdict"], not points, points)
    if run.has("diagnostics.csv"):
        _add_estimates(answer, run, run.table("diagnostics.csv").set_index("parameter"))
    if run.has("comparison.csv"):
        table = run.table("comparison.csv")
        cells = {(row["parameter"], row["fit"]): spread(row) for _, row in table.iterrows()}
        names = table["parameter"].unique()[:MAX_ROWS]
        rows = ([name, *(cells.get((name, fit), "") for fit in results["fits"])] for name in names)
        answer.add_table(["parameter", *results["fits"]], rows, "Medians, with 90% intervals")
        answer.is_good = None
    for caption, rows_of in results["tables"].items():
        header = list(rows_of[0]) if rows_of else []
        written = (
            [v if isinstance(v, str) else figure(v) for v in row.values()]
            for row in rows_of[:MAX_ROWS]
        )
        answer.add_table([title.replace("_", " ") for title in header], written, caption)
    return answer


def answer_sweep(run: Run) -> Answer:
    results, tasks = run.results, run.table("tasks.csv")
    answer = Answer(results["verdict"], not results["problems"], run.messages(Severity.FAILURE))
    if run.has("hub.csv"):
        answer.points.append("hub.csv has the forecasts of all the tasks that are done.")
    if run.has("sweep.csv"):
        table = run.table("sweep.csv")
        names = list(table["parameter"].unique()[:6])
        cells = {
            (row["task"], row["parameter"]): figure(row["median"]) for _, row in table.iterrows()
        }
        rows = (
            [
                row["task"],
                row["status"],
                figure(row.get("log_likelihood"), ".2f"),
                *(cells.get((row["task"], n), "") for n in names),
            ]
            for _, row in tasks.iloc[:MAX_ROWS].iterrows()
        )
        when = " at the end" if "time" in table else ""
        answer.add_table(
            ["task", "status", "log likelihood", *names],
            rows,
            f"Medians{when}; all of them are in sweep.csv",
        )
    return answer
