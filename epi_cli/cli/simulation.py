"""A simulation's results on standard output."""

from typing import Any

from epi_cli.cli.display import printable
from epi_cli.cli.tables import console, figure, print_table, spread
from epi_cli.spec.timeline import Timeline
from epi_cli.store.run import Run

_OUTCOMES = {"peak": "Peak infected", "peak_day": "Peak day", "final_size": "Final size"}
_CHANCES = {"chance_of_dying_out": "Died out early", "chance_extinct_at_end": "Over by the end"}


def print_simulation(run: Run) -> None:
    scenarios = run.results["scenarios"]
    columns = [_simulation_column(own) for own in scenarios.values()]
    labels = dict.fromkeys(label for column in columns for label in column)
    print_table(
        ["", *scenarios], ([label, *(own.get(label, "") for own in columns)] for label in labels)
    )
    if any(own["replicates"] > 1 and "peak" in own for own in scenarios.values()):
        console().print("\nMedians over the paths, with 90% intervals; compartments are means.")


def _simulation_column(own: dict[str, Any]) -> dict[str, str]:
    theory = own.get("theory", {})
    r0 = "R0" + " at the start" * theory.get("rates_vary", False)
    return {
        **({r0: figure(theory["R0"])} if "R0" in theory else {}),
        **{label: spread(own[name]) for name, label in _OUTCOMES.items() if name in own},
        **{label: figure(own[name], ".1%") for name, label in _CHANCES.items() if name in own},
        **{f"{name} at the end": figure(value) for name, value in own["final_state"].items()},
        **{name: figure(value) for name, value in own["derived"].items()},
    }


def theory_lines(facts: dict[str, Any]) -> list[str]:
    when = " at the start" * facts.get("rates_vary", False)
    labels = {
        "R0": f"R0{when}",
        "R_at_start": "reproduction number in the initial state",
        "growth_rate": "growth rate per day at the start",
        "minor_outbreak": "chance of a minor outbreak",
        "final_size": "final size of the ODE",
    }
    lines = [f"infected compartments: {', '.join(facts['infected'])}"]
    lines += [
        f"{label} = {figure(facts[name], '.6g')}" for name, label in labels.items() if name in facts
    ]
    for each in facts.get("equilibria", ()):
        state = ", ".join(
            f"{name} = {figure(value, '.6g') or 'any'}" for name, value in each["state"].items()
        )
        lines.append(f"{each['kind']} equilibrium, {each['stability']}: {state}")
    return lines


def print_comparison(run: Run) -> None:
    scenarios, timeline = run.results["scenarios"], run.timeline
    rows, answers = [], []
    for scenario, found in scenarios.items():
        is_random = found["replicates"] > 1
        for name, own in found["variants"].items():
            rows.append(
                [
                    scenario if len(scenarios) > 1 else "",
                    name,
                    figure(own["R0"], ".3g"),
                    figure(own["takeover_day"]["median"], ".2f"),
                    figure(own["incidence_takeover_day"]["median"], ".2f"),
                    *(figure(own[label]["median"]) for label in _OUTCOMES),
                ]
            )
            if not own["leads_at_start"]:
                prefix = f"{scenario}: " if len(scenarios) > 1 else ""
                answers.append(f"{prefix}{name} {_answer(own, is_random, timeline)}.")
    header = [
        "scenario",
        "variant",
        "R0",
        "takeover\nday",
        "by new\ncases",
        "peak",
        "peak\nday",
        "final\nsize",
    ]
    print_table(header, rows)
    console().print("\n" + printable("\n".join(answers)))


def _answer(own: dict[str, Any], is_random: bool, timeline: Timeline) -> str:
    day, chance = own["takeover_day"], own["chance_of_takeover"]
    dies = f"; it dies out first in {own['chance_of_dying_out']:.1%}" if is_random else ""
    if not chance:
        return f"takes over in none of the paths{dies}" if is_random else "does not take over"
    when = timeline.label(round(day["median"] - timeline.origin, 1))
    if not is_random:
        return f"takes over on {when}"
    interval = f"90% between days {day['q05']:.1f} and {day['q95']:.1f}"
    return f"takes over in {chance:.1%} of the paths, around {when}, {interval}{dies}"
