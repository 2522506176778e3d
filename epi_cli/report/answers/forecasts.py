"""The answers of `predict`."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from epi_cli.analysis.scores import pooled_scores
from epi_cli.findings import Severity
from epi_cli.lazy import pd
from epi_cli.report.answers.answer import Answer, figure, spread
from epi_cli.report.answers.epidemic_summary import day_in_words, reproduction_in_words
from epi_cli.spec.dimensions import base_name
from epi_cli.spec.parser import across_dimension
from epi_cli.store.run import Run

SHOWN_TIMES = 4
MAX_SERIES = 100
_SCORES = {
    "forecasts": "d",
    "wis": ".4g",
    "relative_wis": ".2f",
    "coverage_50": ".0%",
    "coverage_90": ".0%",
    "coverage_95": ".0%",
    "relative_log_wis": ".2f",
    "bias": "+.2f",
}
_SCORE_TITLES = [
    "values",
    "WIS",
    "ratio to baseline",
    "50% covers",
    "90% covers",
    "95% covers",
    "ratio on logs",
    "bias",
]
LEAST_COVERAGE, MOST_BIAS = 0.8, 0.3
"""Beyond these, a backtest's 90% intervals are called too narrow, and its forecasts too low or high."""
PLAIN_BIAS = 0.6
"""Beyond this, a single forecast is said to lean one way, even if its intervals held."""
MAX_STRATA = 12
"""With more strata than this, a forecast's table has only the total, if there is one."""


def answer_prediction(run: Run) -> Answer:
    results = run.results
    answer = _backtest(run) if run.is_backtest else _forecast(run)
    if results["problems"]:
        answer.is_good = False
        if answer.findings:
            answer.headline = results["verdict"]
        else:
            answer.points.append(results["verdict"])
        answer.points += run.messages(Severity.FAILURE)
    answer.points += run.messages(Severity.MINOR)
    if not run.is_backtest and results.get("hub_files"):
        answer.points.append(f"The file to submit is {run.folder / results['hub_files'][-1]}")
    return answer


def answer_combination(run: Run) -> Answer:
    answer, weights = answer_prediction(run), run.table("weights.csv", text=("member",))
    last = weights[weights["origin"] == weights["origin"].max()]
    rows = ([row["member"], figure(row["weight"], ".0%")] for _, row in last.iterrows())
    answer.add_table(["member", "weight"], rows, "At the last origin")
    return answer


def answer_scores(run: Run) -> Answer:
    name, rows = run.results["model"], run.results["hub_scores"]
    ours = next(row for row in rows if row["model"] == name)
    rivals = [row for row in rows if row["target"] == ours["target"] and row is not ours]
    beaten = sum((row["first_log_ratio"] or np.inf) < 1 for row in rivals)
    answer = Answer(
        f"On logs, {name} forecasts {ours['target']} better than {beaten} of the {len(rivals)} others, "
        "the baseline included."
    )
    answer.add_table(
        ["target", "model", *_SCORE_TITLES, f"{name} over it", "on logs", "relative skill"],
        (
            [
                row["target"],
                row["model"],
                *_score_cells(row),
                *(
                    figure(row.get(key), ".2f")
                    for key in ("first_ratio", "first_log_ratio", "relative_skill")
                ),
            ]
            for row in rows
        ),
        f"Each model on the tasks that it shares with {name}. A lower WIS is better",
    )
    return answer


def _forecast_rows(run: Run) -> tuple[list[list[str]], bool]:
    """The cells of a forecast's table, and whether it leaves the strata out."""
    results, rows = run.results, []
    table = run.by_element(run.forecast[run.forecast["variable"].isin(results["series"])])
    table = table[table["scenario"].isin(results["forecasts"])]
    is_stratum = table["variable"].str.contains("[", regex=False)
    is_brief = table.loc[is_stratum, "variable"].nunique() > MAX_STRATA and not is_stratum.all()
    groups = list(
        (table[~is_stratum] if is_brief else table).groupby(["scenario", "variable"], sort=False)
    )
    # Totals come first, and a stratum is shown only at the end of the forecast.
    groups.sort(key=lambda group: "[" in str(group[0][1]))
    held_out = _held_out_values(run)
    for (label, name), series in groups[:MAX_SERIES]:
        chosen = np.unique(np.linspace(0, len(series) - 1, SHOWN_TIMES).round().astype(int))
        chosen = chosen[-1:] if "[" in str(name) else chosen
        statistics, medians = series[["median", "q05", "q95"]], series["median"]
        if (medians % 0.5 == 0).all() and medians.max() >= 1:  # The draws are counts.
            statistics = statistics.round()
        scenario = str(label) if len(results["forecasts"]) > 1 else ""
        for row in chosen:
            time = series["time"].iloc[row]
            when = day_in_words(run, time)
            observed = figure(held_out.get((str(name), time)))
            interval = spread(statistics.iloc[row])
            rows.append([scenario, str(name), when, interval, observed])
    return rows, is_brief


def _held_out_values(run: Run) -> dict[tuple[str, float], float]:
    """The values that the forecast was scored against, by series and time."""
    if not run.has("scored.csv"):
        return {}
    scored = run.by_element(run.table("scored.csv"), "series")
    return dict(
        zip(zip(scored["series"], scored["time"], strict=True), scored["observed"], strict=True)
    )


def _forecast(run: Run) -> Answer:
    results, timeline = run.results, run.timeline
    rows, is_brief = _forecast_rows(run)
    label, name, when, interval, observed = [row for row in rows if row[:2] == rows[0][:2]][-1]
    unit = results["counted_over"].get(name, "day")
    when = f"on {when}" if unit == "day" else f"in the {unit} up to {when}"
    answer = Answer(
        "The forecast assumes that the model goes on holding. `epi predict --backtest` shows how well "
        "it would have done so far."
    )
    answer.findings = [
        f"The forecast of {name} {when} is {interval}."
        + (f" The value held out is {observed}." if observed else "")
        + _total_in_words(
            run, results["forecasts"][label or next(iter(results["forecasts"]))], name
        ),
        *reproduction_in_words(run),
    ]
    if across := across_dimension(run.spec.observe.get(base_name(name), "0")):
        answer.findings[0] = _largest_share_in_words(run, base_name(name), across)
    answer.points += map(_held_out_in_words, _pooled(results["scores"], "series")[:MAX_STRATA])
    caption = "The strata are in forecast.csv" if is_brief else ""
    answer.add_table(
        ["forecast", "series", "on", "median (90% interval)", "held out"], rows, caption
    )
    if run.has("nowcast.csv"):
        _add_nowcast(answer, run)
    for label, forecast in results["forecasts"].items():
        if "final_size" in forecast:
            size, share, cap = forecast["final_size"], forecast["alive_at_cap"], forecast["cap"]
            alive = f"{share:.1%} of paths are still going after {run.timeline.length(cap)}"
            answer.findings.append(f"Final size, {label}: {spread(size)}; {alive}.")
    by_origin = (
        (timeline.moment(timeline.days_at(row["origin"])), row)
        for row in _pooled(results["scores"], "series", "origin")
    )
    _add_scores(answer, "from", by_origin, "Against the held-out rows")
    nowcasts = _pooled(results.get("nowcast_scores", []), "series", "origin")
    by_origin = ((timeline.moment(timeline.days_at(row["origin"])), row) for row in nowcasts)
    _add_scores(answer, "from", by_origin, "Nowcasts, against what was reported later")
    return answer


def _largest_share_in_words(run: Run, series: str, across: str) -> str:
    rows = run.forecast[run.forecast["variable"] == series]
    rows = rows[
        (rows["scenario"] == rows["scenario"].iloc[0]) & (rows["time"] == rows["time"].max())
    ]
    label = rows.groupby(across)["mean"].mean().idxmax()
    leading, when = rows[rows[across] == label], day_in_words(run, rows["time"].iloc[0])
    share = spread(leading.iloc[0], ".0%")
    if len(leading) > 1:
        share = f"{leading['median'].min():.0%} to {leading['median'].max():.0%}, by stratum"
    return (
        f"The forecast of {series} is of shares. On {when} the largest is that of {label}: {share}."
    )


def _total_in_words(run: Run, forecast: Mapping[str, Any], name: str) -> str:
    total = forecast.get("totals", {}).get(name)
    if not total:
        return ""
    length = run.timeline.length(total["days"], "g" if run.timeline.unit == "day" else ".3g")
    return f" Over all {length} of the forecast, the total is {spread(total)}."


def _held_out_in_words(scores: Mapping[str, Any]) -> str:
    count, share = scores["forecasts"], scores["coverage_90"]
    sentence = (
        f"Of the {count} held-out value(s) of {scores['series']}, {round(share * count)} fell inside "
        "the 90% interval."
    )
    side = "low" if scores["bias"] < 0 else "high"
    if share <= 0.5 and abs(scores["bias"]) > MOST_BIAS:
        sentence += f" The forecast missed: it was too {side}."
    elif abs(scores["bias"]) > PLAIN_BIAS:
        sentence += f" The forecast was on the {side} side."
    if scores["relative_wis"] > 1:
        sentence += (
            " It scored worse than carrying the last value forward, by a factor of "
            f"{scores['relative_wis']:.2f}."
        )
    return sentence


def _backtest_in_words(scores: Mapping[str, Any]) -> list[str]:
    """How to read one series' scores."""
    points = [
        "The baseline carries the last value forward, with the spread of all past changes. A ratio "
        "under 1 beats it."
    ]
    if scores["coverage_90"] < LEAST_COVERAGE:
        points.append("The intervals were too narrow, so expect more surprises than they allow.")
    if abs(scores["bias"]) > MOST_BIAS:
        points.append(f"The forecasts tended to be too {'low' if scores['bias'] < 0 else 'high'}.")
    return points


def _add_nowcast(answer: Answer, run: Run) -> None:
    """The newest values of each series, in total if it has one."""
    timeline, rows, elements = run.timeline, [], run.rows_by_element("nowcast.csv")
    for name in [series for series in run.results["series"] if series in elements]:
        newest = elements[name][elements[name]["scenario"] == elements[name]["scenario"].iloc[-1]]
        for _, row in newest.iloc[-SHOWN_TIMES:].iterrows():
            interval = spread(row)
            when = timeline.moment(timeline.days_at(row["time"]))
            rows.append([name, when, figure(row["reported"]), interval])
    header = ["series", "on", "reported so far", "expected in the end (90% interval)"]
    answer.add_table(header, rows, "Earlier days and any strata are in nowcast.csv")


def _backtest(run: Run) -> Answer:
    overall = _pooled(run.results["scores"], "series")
    nowcasts = _pooled(run.results.get("nowcast_scores", []), "series")
    sentences = [
        f"{kind} of {rows[0]['series']} score {figure(rows[0]['relative_wis'], '.2f')} times {baseline}, "
        f"and their 90% intervals cover {rows[0]['coverage_90']:.0%}."
        for kind, baseline, rows in (
            ("Forecasts", "the baseline", overall),
            ("Nowcasts", "the counts as they stood", nowcasts),
        )
        if rows
    ]
    answer = Answer(" ".join(sentences))
    if origins := run.results["origins"]:
        answer.points.append(
            f"That is over {len(origins)} origin(s), from {origins[0]} to {origins[-1]}. Other "
            "stages of an epidemic may go differently: `predict.backtest` chooses the origins."
        )
    if overall:
        answer.points += _backtest_in_words(overall[0])
    by_horizon = [
        (figure(row["horizon"]), row)
        for row in _pooled(run.table("scores.csv"), "series", "horizon")
        if row["horizon"] > 0 or row["horizon"] % 7 == 0
    ]
    by_horizon += [("nowcasts", row) for row in nowcasts]
    _add_scores(
        answer,
        f"{run.timeline.unit}s ahead",
        [*by_horizon, *(("all", row) for row in overall)],
        "A lower WIS is better",
    )
    of_hub = [
        (row["model"], row | {"series": row["target"]}) for row in run.results.get("hub_scores", [])
    ]
    _add_scores(answer, "model", of_hub, "The hub's tasks, against the hub's kind of baseline")
    return answer


def _pooled(scores: Any, *by: str) -> list[dict[Any, Any]]:
    return pooled_scores(pd.DataFrame(scores), list(by)).to_dict("records") if len(scores) else []


def _add_scores(
    answer: Answer, heading: str, scores: Iterable[tuple[str, Mapping[Any, Any]]], caption: str
) -> None:
    answer.add_table(
        ["series", heading, *_SCORE_TITLES],
        ([row["series"], label, *_score_cells(row)] for label, row in scores),
        caption,
    )


def _score_cells(scores: Mapping[Any, Any]) -> list[str]:
    return [figure(scores.get(name), form) for name, form in _SCORES.items()]
