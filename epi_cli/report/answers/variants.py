"""The answer of `compare-variants` from a fit."""

import math
from collections.abc import Mapping
from typing import Any

from epi_cli.findings import Severity
from epi_cli.model.changes import BASE_SCENARIO
from epi_cli.report.answers.answer import Answer, figure, spread
from epi_cli.report.answers.reproduction import chance_in_words
from epi_cli.store.run import Run

MOST_IN_WORDS, MOST_STRATA = 3, 20


def answer_fitted_variants(run: Run) -> Answer:
    results, rows, sentences = run.results, [], []
    for scenario, found in results["scenarios"].items():
        (reference, _), *others = found["variants"].items()
        label = scenario if len(results["scenarios"]) > 1 else ""
        others.sort(key=lambda item: -(item[1]["growth_advantage"]["median"] or -math.inf))
        for name, variant in others:
            cells = spread(variant["growth_advantage"], "+.3f"), spread(variant["R_ratio"], ".2f")
            rows.append([label, name, *cells, _days(run, variant), _chance(variant)])
        sentences += [
            f"{label}: " * bool(label) + _in_words(run, name, reference, variant)
            for name, variant in others[:MOST_IN_WORDS]
        ]
    answer = Answer(findings=sentences, points=list(results["remarks"]))
    day = run.timeline.moment(run.timeline.days_at(results["last_row"]))
    answer.headline = (
        f"Growth is that on {day}. The later dates assume that the model goes on holding."
    )
    unit = run.timeline.unit
    header = [
        "scenario",
        "variant",
        f"growth advantage\na {unit}",
        "ratio of R",
        "takeover",
        "chance",
    ]
    answer.add_table(header, rows, f"Against {reference}, with 90% intervals")
    _add_strata(answer, run)
    if results.get("generation_time"):
        answer.points.append(
            f"The ratios of R take every generation time to be {results['generation_time']:.3g} {unit}s."
        )
    elif not run.spec.variants:
        answer.points.append(
            f"For ratios of R, give the generation time: --set derived.generation_time={unit.upper()}S."
        )
    if results["problems"]:
        answer.is_good, answer.headline = False, results["verdict"]
        answer.points += run.messages(Severity.FAILURE)
    return answer


def _add_strata(answer: Answer, run: Run) -> None:
    """A table of the fastest variant in each stratum, if the shares have any."""
    table = run.table("variants.csv")
    table = table[table["scenario"] == BASE_SCENARIO]
    dimensions = [name for name in run.dimensions if name in table and name != "variant"]
    is_stratum = (table[dimensions] != "").any(axis=1)
    if not is_stratum.any():
        return
    fastest = table[~is_stratum].sort_values("growth_advantage")["variant"].iloc[-1]
    lines = []
    for row in (
        table[is_stratum & (table["variant"] == fastest)].head(MOST_STRATA).to_dict("records")
    ):
        estimates: dict[str, Any] = {
            name: _estimate_in(row, name) for name in ("growth_advantage", "takeover_day")
        }
        days = _days(run, estimates | {"leads_at_start": row["leads_at_start"]})
        lines.append(
            [
                ", ".join(row[name] for name in dimensions),
                spread(estimates["growth_advantage"], "+.3f"),
                days,
            ]
        )
    answer.add_table(
        ["stratum", "growth advantage", "takeover"],
        lines,
        f"{fastest}, by stratum. The others are in variants.csv",
    )


def _estimate_in(row: Mapping[Any, Any], name: str) -> dict[str, float | None]:
    found = {"median": row[name], "q05": row[f"{name}_q05"], "q95": row[f"{name}_q95"]}
    return {level: None if math.isnan(value) else value for level, value in found.items()}


def _chance(variant: dict[str, Any]) -> str:
    return "" if variant["leads_at_start"] else chance_in_words(variant["chance_of_takeover"])


def _days(run: Run, variant: dict[str, Any]) -> str:
    """The day of takeover and its interval, of which the later end may lie beyond the span."""
    if variant["leads_at_start"]:
        return "led at the start"
    median, low, high = (
        None if day is None else run.timeline.moment(math.ceil(run.timeline.days_at(day)))
        for day in map(variant["takeover_day"].get, ("median", "q05", "q95"))
    )
    if median is None:
        return f"{low} or later, if ever" if low else ""
    if low == high:
        return str(median)
    return f"{median} ({low or 'earlier'} to {high or 'later'})"


def _in_words(run: Run, name: str, reference: str, variant: dict[str, Any]) -> str:
    advantage, end = variant["growth_advantage"], run.timeline.moment(run.timeline.duration)
    words = f"{name} has no cases at the last row"
    if advantage["median"] is not None:
        words = (
            f"{name} has a growth advantage over {reference} of {spread(advantage, '+.3f')} "
            f"a {run.timeline.unit}"
        )
    if figure(variant["R_ratio"]["median"]):
        words += f", and {spread(variant['R_ratio'], '.2f')} times its reproduction number"
    if variant["leads_at_start"]:
        return f"{words}. It led from the start."
    median = variant["takeover_day"]["median"]
    chance = f"Its chance of passing one half by {end} is {_chance(variant)}."
    if median is None:
        return f"{words}. {chance}"
    verb = "took" if median <= run.results["last_row"] else "takes"
    words = f"{words}. It {verb} over on {_days(run, variant)}."
    return words if variant["chance_of_takeover"] >= 0.95 else f"{words} {chance}"
