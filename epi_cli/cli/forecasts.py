"""A forecast's results on standard output."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from epi_cli.cli.display import printable
from epi_cli.cli.tables import console, figure, print_table, spread
from epi_cli.store.run import Run

SHOWN_TIMES = 4


def print_forecast(run: Run) -> None:
    results, timeline = run.results, run.timeline
    rows = []
    for (label, name), own in run.forecast.groupby(["scenario", "variable"], sort=False):
        if name in results["series"]:
            chosen = np.unique(np.linspace(0, len(own) - 1, SHOWN_TIMES).round().astype(int))
            rows += [
                [
                    str(label) if len(results["forecasts"]) > 1 else "",
                    str(name),
                    timeline.label(row["time"] - timeline.origin),
                    spread({k: row[k] for k in ("median", "q05", "q95")}),
                ]
                for _, row in own.iloc[chosen].iterrows()
            ]
    print_table(["forecast", "series", "on", "median (90% interval)"], rows)
    for label, own in results["forecasts"].items():
        if "final_size" in own:
            alive = f"{own['alive_at_cap']:.1%} of paths are still going after {own['cap']:g} days"
            console().print(
                printable(f"Final size, {label}: {spread(own['final_size'])}; {alive}.")
            )
    if results["scores"]:
        console().print("\nAgainst the held-out rows:")
        _print_scores(
            "from", ((timeline.moment(s["origin"] - timeline.origin), s) for s in results["scores"])
        )
    _print_problems(results)


def print_backtest(run: Run) -> None:
    by_horizon = [
        (figure(row["horizon"]), row.to_dict()) for _, row in run.table("scores.csv").iterrows()
    ]
    _print_scores("days ahead", [*by_horizon, *(("all", own) for own in run.results["scores"])])
    console().print("\nA lower WIS is better, and a ratio under 1 beats the baseline.")
    _print_problems(run.results)


def _print_scores(heading: str, scores: Iterable[tuple[str, Mapping[Any, Any]]]) -> None:
    columns = {
        "forecasts": "d",
        "wis": ".4g",
        "relative_wis": ".2f",
        "coverage_50": ".0%",
        "coverage_90": ".0%",
    }
    print_table(
        ["series", heading, "values", "WIS", "ratio to baseline", "50% covers", "90% covers"],
        (
            [own["series"], label, *(figure(own[name], form) for name, form in columns.items())]
            for label, own in scores
        ),
    )


def _print_problems(results: dict[str, Any]) -> None:
    if results["problems"]:
        console().print(
            "\n" + printable("\n- ".join([results["verdict"], *results["problems"]])), style="red"
        )
