"""What a fit says of its likelihood: the profile's interval, the searches, and the surprising rows."""

from __future__ import annotations

from epi_cli.lazy import pd
from epi_cli.report.answers.answer import Answer, figure
from epi_cli.store.run import Run

SURPRISES = 3


def rows_of_likelihood(run: Run) -> pd.DataFrame:
    return run.by_element(run.table("likelihood.csv"), "series")


def most_surprising(table: pd.DataFrame) -> pd.DataFrame:
    """The rows that left the fewest effective particles; or without a filter, the lowest terms."""
    keys = list(table.columns.intersection(["effective_particles"]))
    return table.sort_values([*keys, "log_likelihood"]).drop_duplicates("time").head(SURPRISES)


def add_likelihood(answer: Answer, run: Run) -> None:
    if profile := run.results.get("profile"):
        lower, upper = figure(profile["lower"]), figure(profile["upper"])
        finding = (
            f"peaks at {figure(profile['maximum_at'])}. Its 95% interval runs from "
            f"{lower or 'below the profile'} to {upper or 'above the profile'}."
        )
        if not lower and not upper:
            finding = "is nearly flat: the data rule out no value in its range."
        answer.findings.insert(0, f"The profile of {profile['parameter']} {finding}")
    if run.has("searches.csv"):
        ends = run.table("searches.csv").drop_duplicates("start").nlargest(10, "log_likelihood")
        answer.add_table(
            ["start", "log likelihood", "MC error"],
            (
                [
                    str(row["start"]),
                    f"{row['log_likelihood']:.2f}",
                    f"{row['log_likelihood_se']:.2f}",
                ]
                for _, row in ends.iterrows()
            ),
            "Where the searches ended",
        )
    if run.has("likelihood.csv"):
        answer.add_table(
            ["row", "series", "observed", "90% predicted", "term", "effective particles"],
            (
                [
                    row["date"]
                    if isinstance(row["date"], str)
                    else f"{run.timeline.unit} {row['time']:g}",
                    row["series"],
                    figure(row["observed"]),
                    f"{figure(row['q05'])} to {figure(row['q95'])}" if "q05" in row else "",
                    figure(row["log_likelihood"], ".2f"),
                    figure(row.get("effective_particles"), ".0f"),
                ]
                for _, row in most_surprising(rows_of_likelihood(run)).iterrows()
            ),
            "The most surprising rows; all are in likelihood.csv",
        )
