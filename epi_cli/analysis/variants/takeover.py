"""Each variant's share of the infected along a path, and whether and when it takes over."""

from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from epi_cli.analysis.outcomes import first_crossing, peak
from epi_cli.analysis.path_summary import Measure, PathSummary
from epi_cli.analysis.theory.facts import TOO_LARGE, Theory
from epi_cli.analysis.theory.invasion import Invasion
from epi_cli.analysis.theory.roles import cases
from epi_cli.analysis.theory.work_limit import WorkLimitError
from epi_cli.arrays import Floats
from epi_cli.errors import InputError, listing
from epi_cli.model.outputs import outputs_of
from epi_cli.model.structure import Model
from epi_cli.paths.scenarios import Scenario
from epi_cli.progress import Progress
from epi_cli.spec.dimensions import base_name
from epi_cli.spec.schema.model import variant_name
from epi_cli.spec.tree import Name, Node, apply, total

_OUTCOMES = ("takeover_day", "incidence_takeover_day", "peak", "peak_day", "final_size")


class Variant(NamedTuple):
    name: str
    infected: list[int]
    """Its compartments, in hosts and in any vector."""
    infections: list[int]
    """The transitions by which it infects hosts."""
    arrival: float
    """The day of its introduction."""
    people: list[int]
    """Those of its compartments that count towards its share."""


def warn_of_reproduction_numbers(theory: Theory, progress: Progress) -> None:
    try:
        if settling := theory.reproduction_numbers().get("settling"):
            progress.note(
                "settled-r0",
                f"Each R0 is for when {listing(settling, 3)} has settled, not the start.",
            )
    except WorkLimitError:
        progress.warn("theory-left-out", TOO_LARGE)


def plan_takeover(scenario: Scenario, progress: Progress) -> tuple[Scenario, Theory, list[Variant]]:
    """The scenario with each variant's series added to its model."""
    spec, model = scenario.config.spec, scenario.model
    with scenario.config.locating():
        if len(spec.variants) < 2:
            raise InputError(
                "there must be two or more variants to compare.",
                "For example `variants: {old: {beta: 0.2, gamma: 0.1, initial: 100}, new: ...}`.",
                key=("variants",),
            )
        theory = Theory.of(scenario, progress)
        variants = [_variant(name, scenario, theory) for name in spec.variants]
        series = _series(model, variants)
        taken = {*model.compartments, *model.transition_names, *model.parameters, *model.derived}
        if clashes := sorted(series.keys() & taken):
            raise InputError(
                f"the results need the name {clashes[0]}.", "Rename yours.", key=("variants",)
            )
    assert theory is not None
    return (
        scenario.with_model(replace(model, derived={**model.derived, **series})),
        theory,
        variants,
    )


def _variant(name: str, scenario: Scenario, theory: Theory | None) -> Variant:
    model = scenario.model
    copies = model.copies.of_variant(name)
    candidates = theory.roles.infected if theory else []
    infected = [i for i in candidates if base_name(model.compartments[i]) in copies]
    if not theory or not infected:
        raise InputError(
            "this variant cannot spread.",
            "Give it a rate of infection above 0.",
            key=("variants", name),
        )
    later = [event for event in model.events if {*event.targets} & {*infected}]
    infections = [k for k in theory.roles.infections if model.transitions[k].target in infected]
    arrival = later[0].time if later and not theory.linear.initial[infected].any() else 0.0
    if arrival and theory.linear.rates(theory.linear.initial)[infections].any():
        raise InputError(
            "this variant would infect people before it is introduced.",
            "Set its rate of infection from outside to 0 for it, or until that day.",
            key=("variants", name),
        )
    people = [i for i in infected if i in theory.roles.counted]
    vectors = {i for members in theory.roles.populations.values() for i in members} - {
        *theory.roles.counted
    }
    infections = [k for k in infections if model.transitions[k].target not in vectors]
    return Variant(
        name=name, infected=infected, infections=infections, arrival=arrival, people=people
    )


def _series(model: Model, variants: list[Variant]) -> dict[str, Node]:
    infected = [total([Name(model.compartments[i]) for i in v.people]) for v in variants]
    counts = [total([Name(model.transition_names[k]) for k in v.infections]) for v in variants]
    rates = [total([model.rates[k] for k in v.infections]) for v in variants]
    series = {
        variant_name("infected", v.name): tree for v, tree in zip(variants, infected, strict=True)
    }
    for label, parts in ("share", infected), ("new_share", counts), ("rate_share", rates):
        whole = total(parts)
        series |= {
            variant_name(label, v.name): apply("/", p, whole)
            for v, p in zip(variants, parts, strict=True)
        }
    return series


def takeover_measure(scenario: Scenario, variants: list[Variant]) -> Measure:
    model, times = scenario.model, scenario.simulator.times
    columns = [output.name for output in outputs_of(model)]
    clock = model.timeline.clock(times)

    def measure(paths: Floats) -> dict[str, Floats]:
        found: dict[str, Floats] = {}
        for variant in variants:
            infected, share, rate_share = (
                paths[..., columns.index(variant_name(label, variant.name))]
                for label in ("infected", "share", "rate_share")
            )
            # A variant cannot have led before it arrived, whatever the interpolation says.
            arrival = model.timeline.clock(variant.arrival)
            day, by_rate = (
                np.maximum(first_crossing(s, clock), arrival) for s in (share, rate_share)
            )
            size = cases(model, variant.people, paths)
            by_rate = np.where(share[:, 0] > 0.5, np.nan, by_rate)
            has_led = (share > 0.5).any(axis=1)
            outcomes = dict(
                zip(_OUTCOMES, (day, by_rate, *peak(infected, clock), size), strict=True)
            ) | {
                "leads_at_start": share[:, 0] > 0.5,
                "takeover": np.isfinite(day),
                "died_out": (infected[:, -1] == 0) & ~has_led & (variant.arrival <= times[-1]),
            }
            found |= {
                f"{variant.name}.{label}": values.astype(float)
                for label, values in outcomes.items()
            }
        return found

    return measure


def takeover_results(
    variant: Variant, theory: Theory, paths_summary: PathSummary
) -> dict[str, Any]:
    def outcome(label: str) -> dict[str, float]:
        return paths_summary.outcome_statistics[f"{variant.name}.{label}"]

    start = Invasion(np.nan, np.nan, np.nan)
    with suppress(WorkLimitError):
        start = theory.invasion_of(theory.disease_free, variant.infected)
    return {
        "R0": start.reproduction_number,
        "growth_rate": start.growth_rate * theory.linear.unit_days,
        "introduced": paths_summary.timeline.clock(variant.arrival),
        "leads_at_start": outcome("leads_at_start")["mean"] > 0.5,
        "chance_of_takeover": outcome("takeover")["mean"],
        "chance_of_dying_out": outcome("died_out")["mean"],
        **{label: outcome(label) for label in _OUTCOMES},
    }
