"""The answers of `predict`."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from epi_cli.analysis.scores import pooled_scores
from epi_cli.report.answers.answer import Answer, figure, spread
from epi_cli.store.run import Run

SHOWN_TIMES = 4
MAX_SERIES = 100
_SCORES = {
    "forecasts": "d",
    "wis": ".4g",
    "relative_wis": ".2f",
    "coverage_50": ".0%",
    "coverage_90": ".0%",
}


def answer_prediction(run: Run) -> Answer:
    results = run.results
    answer = _backtest(run) if "origins" in results else _forecast(run)
    if results["problems"]:
        answer.is_good = False
        answer.points += [results["verdict"], *results["problems"]]
    return answer


def _forecast(run: Run) -> Answer:
    results, timeline, rows = run.results, run.timeline, []
    table = run.by_element(run.forecast[run.forecast["variable"].isin(results["series"])])
    groups = list(table.groupby(["scenario", "variable"], sort=False))
    # Totals come first, and a stratum is shown only at the end of the forecast.
    for (label, name), own in sorted(groups, key=lambda group: "[" in str(group[0][1]))[
        :MAX_SERIES
    ]:
        chosen = np.unique(np.linspace(0, len(own) - 1, SHOWN_TIMES).round().astype(int))
        chosen = chosen[-1:] if "[" in str(name) else chosen
        for _, row in own.iloc[chosen].iterrows():
            when = timeline.label(row["time"] - timeline.origin)
            interval = spread({k: row[k] for k in ("median", "q05", "q95")})
            rows.append(
                [str(label) if len(results["forecasts"]) > 1 else "", str(name), when, interval]
            )
    _, name, when, interval = [row for row in rows if row[:2] == rows[0][:2]][-1]
    answer = Answer(f"The forecast of {name} on {when} is {interval}.")
    answer.add_table(["forecast", "series", "on", "median (90% interval)"], rows)
    for label, own in results["forecasts"].items():
        if "final_size" in own:
            alive = f"{own['alive_at_cap']:.1%} of paths are still going after {own['cap']:g} days"
            answer.points.append(f"Final size, {label}: {spread(own['final_size'])}; {alive}.")
    by_origin = (
        (timeline.moment(own["origin"] - timeline.origin), own)
        for own in _pooled(results["scores"], "series", "origin")
    )
    _add_scores(answer, "from", by_origin, "Against the held-out rows")
    return answer


def _backtest(run: Run) -> Answer:
    overall = _pooled(run.results["scores"], "series")
    answer = Answer(
        f"Forecasts of {overall[0]['series']} score {figure(overall[0]['relative_wis'], '.2f')} "
        f"times the baseline, and their 90% intervals cover {overall[0]['coverage_90']:.0%}."
    )
    by_horizon = [
        (figure(row["horizon"]), row)
        for row in _pooled(run.table("scores.csv"), "series", "horizon")
    ]
    _add_scores(
        answer,
        "days ahead",
        [*by_horizon, *(("all", own) for own in overall)],
        "A lower WIS is better",
    )
    return answer


def _pooled(scores: Any, *by: str) -> list[dict[Any, Any]]:
    return pooled_scores(pd.DataFrame(scores), list(by)).to_dict("records") if len(scores) else []


def _add_scores(
    answer: Answer, heading: str, scores: Iterable[tuple[str, Mapping[Any, Any]]], caption: str
) -> None:
    answer.add_table(
        ["series", heading, "values", "WIS", "ratio to baseline", "50% covers", "90% covers"],
        (
            [own["series"], label, *(figure(own[name], form) for name, form in _SCORES.items())]
            for label, own in scores
        ),
        caption,
    )
