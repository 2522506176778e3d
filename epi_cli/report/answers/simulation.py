"""The answers of `simulate`, `compare-variants` and `optimize`."""

import math
from typing import Any

from epi_cli.errors import listing
from epi_cli.findings import Severity
from epi_cli.report.answers.answer import Answer, figure, spread
from epi_cli.report.answers.decisions import rest_on_fit
from epi_cli.report.answers.variants import answer_fitted_variants
from epi_cli.spec.timeline import Timeline
from epi_cli.store.run import Run

MAX_STRATA = 60
_OUTCOMES = ("peak", "peak_day", "final_size")
_CHANCES = {"chance_of_dying_out": "Died out early", "chance_extinct_at_end": "Over by the end"}


def answer_simulation(run: Run) -> Answer:
    scenarios = run.results["scenarios"]
    unit = run.timeline.unit
    columns = [_simulation_column(scenario, unit) for scenario in scenarios.values()]
    labels = dict.fromkeys(label for column in columns for label in column)
    name, first = next(iter(scenarios.items()))
    answer = Answer(f"Simulated {first['replicates']:,} path(s) with {first['solver']}.")
    lead = f"In {name}, the" if len(scenarios) > 1 else "The"
    if "counted" in first.get("theory", {}):
        before, after = (
            figure(sum(first[state][each] for each in first["theory"]["counted"]))
            for state in ("endemic_state", "final_state")
        )
        end = run.timeline.label(run.timeline.duration)
        answer.headline = (
            f"{lead} infected go from their endemic level of {before} to {after} by {end}."
        )
    elif "peak" in first:
        day = run.timeline.label(run.timeline.days_at(first["peak_day"]["median"]))
        size = spread(first["final_size"])
        if _is_mostly(first, "rising"):
            course = f"are still rising on {day}, at {spread(first['peak'])}"
        else:
            course = f"peak at {spread(first['peak'])} on {day}"
        cases = "so far" if _is_mostly(first, "under_way") else "by the end"
        answer.headline = f"{lead} infected {course}, with {size} cases {cases}."
    is_random = any(scenario["replicates"] > 1 for scenario in scenarios.values())
    rows = ([label, *(column.get(label, "") for column in columns)] for label in labels)
    answer.add_table(
        ["", *scenarios],
        rows,
        "Medians over the paths, with 90% intervals; compartments are means" if is_random else "",
    )
    _add_strata(answer, scenarios, unit)
    if "conditioned_on" not in run.results:
        return answer
    answer = rest_on_fit(answer, run)
    if r0 := run.results.get("R0"):
        answer.findings.append(f"At the fitted rates of the first day, R0 is {spread(r0, '.3g')}.")
    return answer


def _is_mostly(scenario: dict[str, Any], state: str) -> bool:
    """Whether the outbreak is `rising` or `under_way` at the end, in most paths that took off."""
    lasting = 1 - scenario.get("chance_of_dying_out", 0)
    return bool(scenario.get(f"chance_{state}_at_end", 0) > lasting / 2)


def _outcome_labels(scenario: dict[str, Any], unit: str) -> dict[str, str]:
    labels = dict(zip(_OUTCOMES, ("Peak infected", f"Peak {unit}", "Final size"), strict=True))
    if _is_mostly(scenario, "rising"):
        labels |= {"peak": "infected, still rising", "peak_day": f"still rising on {unit}"}
    if _is_mostly(scenario, "under_way"):
        labels["final_size"] = "infections so far"
    if "endemic_state" in scenario:  # There is no one outbreak with a peak.
        return {"final_size": "infections, with those at the start"}
    return labels


def _add_strata(answer: Answer, scenarios: dict[str, Any], unit: str) -> None:
    labels = _outcome_labels(next(iter(scenarios.values())), unit)
    rows = [
        [
            ", ".join(label for label in stratum.values() if isinstance(label, str)),
            name if len(scenarios) > 1 else "",
            *(spread(stratum[outcome]) for outcome in labels),
        ]
        for name, scenario in scenarios.items()
        for stratum in scenario.get("by_stratum", [])
    ]
    caption = f"The first {MAX_STRATA} rows; outcomes.csv has all" if len(rows) > MAX_STRATA else ""
    answer.add_table(["stratum", "scenario", *labels.values()], rows[:MAX_STRATA], caption)


def _reproduction_numbers(facts: dict[str, Any]) -> dict[str, float | None]:
    """Each reproduction number that the theory has, under a label that says when it holds."""
    labels = {"R0": "R0 at the start" if facts.get("rates_vary") else "R0"}
    if settling := facts.get("settling"):
        what = f"{settling[0]} has" if len(settling) == 1 else f"{listing(settling, 3)} have"
        labels = {"R0_before_settling": "R0 at the start", "R0": f"R0 once {what} settled"}
    if not math.isclose(facts.get("R_at_start") or 0, facts.get("R0_before_settling") or 0):
        labels["R_at_start"] = "reproduction number in the initial state"
    return {label: facts[name] for name, label in labels.items() if name in facts}


def _simulation_column(scenario: dict[str, Any], unit: str) -> dict[str, str]:
    numbers = _reproduction_numbers(scenario.get("theory", {}))
    parts = {name: name.removesuffix("]").partition("[") for name in scenario}
    return {
        **{label: figure(value) for label, value in numbers.items()},
        **{
            _outcome_labels(scenario, unit)[kind]
            + (f", population of {population}" if population else ""): spread(scenario[name])
            for name, (kind, _, population) in parts.items()
            if kind in _outcome_labels(scenario, unit)
        },
        **{
            label: figure(scenario[key], ".1%")
            for key, label in _CHANCES.items()
            if key in scenario
        },
        **{
            f"{name} at the start": figure(value)
            for name, value in scenario.get("endemic_state", {}).items()
            if "[" not in name
        },
        **{
            f"{name} at the end": figure(value)
            for name, value in scenario["final_state"].items()
            if "[" not in name
        },
        **{name: figure(value) for name, value in list(scenario["derived"].items())[:MAX_STRATA]},
    }


def theory_lines(facts: dict[str, Any], unit: str) -> list[str]:
    labels = {
        "growth_rate": f"growth rate per {unit} at the start",
        "minor_outbreak": "chance of a minor outbreak",
        "final_size": "final size of the ODE",
    }
    lines = [f"infected compartments: {', '.join(facts['infected'])}"]
    numbers = _reproduction_numbers(facts) | {
        labels[name]: facts[name] for name in labels if name in facts
    }
    for population, size in facts.get("final_sizes", {}).items():
        numbers[f"final size of the ODE, population of {population}"] = size
    lines += [f"{label} = {figure(value, '.6g')}" for label, value in numbers.items()]
    for equilibrium in facts.get("equilibria", ()):
        state = ", ".join(
            f"{name} = {figure(value, '.6g') or 'any'}"
            for name, value in equilibrium["state"].items()
        )
        lines.append(f"{equilibrium['kind']} equilibrium, {equilibrium['stability']}: {state}")
    return lines


def answer_variants(run: Run) -> Answer:
    if "fit" in run.results:
        return answer_fitted_variants(run)
    scenarios, timeline = run.results["scenarios"], run.timeline
    rows, answers = [], []
    for scenario, found in scenarios.items():
        is_random = found["replicates"] > 1
        for name, variant in found["variants"].items():
            rows.append(
                [
                    scenario if len(scenarios) > 1 else "",
                    name,
                    figure(variant["R0"], ".3g"),
                    figure(variant["takeover_day"]["median"], ".2f"),
                    figure(variant["incidence_takeover_day"]["median"], ".2f"),
                    *(figure(variant[label]["median"]) for label in _OUTCOMES),
                ]
            )
            if not variant["leads_at_start"]:
                prefix = f"{scenario}: " if len(scenarios) > 1 else ""
                answers.append(f"{prefix}{name} {_answer(variant, is_random, timeline)}.")
    header = [
        "scenario",
        "variant",
        "R0",
        f"takeover\n{timeline.unit}",
        "by new\ncases",
        "peak",
        f"peak\n{timeline.unit}",
        "final\nsize",
    ]
    answer = Answer(answers[0], None, answers[1:])
    answer.add_table(header, rows)
    return answer


def _answer(variant: dict[str, Any], is_random: bool, timeline: Timeline) -> str:
    day, chance = variant["takeover_day"], variant["chance_of_takeover"]
    dies = f"; it dies out first in {variant['chance_of_dying_out']:.1%}" if is_random else ""
    if not chance:
        return f"takes over in none of the paths{dies}" if is_random else "does not take over"
    when = timeline.label(round(timeline.days_at(day["median"]), 1))
    if not is_random:
        return f"takes over on {when}"
    interval = f"90% between {timeline.unit}s {day['q05']:.1f} and {day['q95']:.1f}"
    return f"takes over in {chance:.1%} of the paths, around {when}, {interval}{dies}"


def answer_plan(run: Run) -> Answer:
    plan, results = run.by_element(run.table("plan.csv"), "parameter"), run.results
    shown = plan["value"].map(figure)
    changes = plan[(shown != shown.shift()) | (plan["parameter"] != plan["parameter"].shift())]
    rows = zip(
        changes["parameter"],
        run.timeline.days_at(changes["time"].to_numpy(float)),
        changes["value"],
        strict=True,
    )
    headline = f"{results['verdict']} It costs {figure(results['cost'], '.6g')}."
    answer = Answer(headline, results["converged"], run.messages(Severity.FAILURE))
    answer.add_table(
        ["parameter", "from", "value"],
        ([name, run.timeline.label(day), figure(value)] for name, day, value in rows),
    )
    return answer
