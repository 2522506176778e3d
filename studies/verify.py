"""The table of published values, ours, and the verdict on each."""

from collections import Counter
from decimal import Decimal
from importlib import import_module
from types import ModuleType

from epi_cli.report.answers.answer import Answer, figure
from studies import STUDIES
from studies.claim import Claim, Kind
from studies.recipe import Recipe


def _published(study: str) -> ModuleType:
    """Its `claims` takes the run of each of its `RECIPES`."""
    return import_module(f"studies.published.{study}")


def recipes_to_verify() -> list[Recipe]:
    return [recipe for study in STUDIES for recipe in _published(study).RECIPES]


def _within(value: str, tolerance: float) -> str:
    return f"{value} ± {figure(float(f'{tolerance:.2g}'))}" if tolerance else value


def _row(study: str, claim: Claim, verdict: str) -> list[str]:
    digits = len(Decimal(claim.published or "0").as_tuple().digits)
    form, published, reference = f".{max(digits + 1, 4)}g", claim.published, ""
    if published and not claim.unchecked:
        published = _within(published, claim.allowed)
    if claim.reference:
        reference = _within(figure(claim.reference.value, form), claim.reference.tolerance)
    return [f"{study}: {claim.quantity}", published, reference, figure(claim.ours, form), verdict]


def verification() -> Answer:
    """A table for each kind of number, with its own count of verdicts."""
    rows = {kind: list[list[str]]() for kind in Kind}
    counts, reasons = {kind: Counter[str]() for kind in Kind}, dict[str, int]()
    for study in STUDIES:
        module = _published(study)
        for claim in module.claims(*(recipe.open() for recipe in module.RECIPES)):
            verdict = claim.verdict
            counts[claim.kind][verdict] += 1
            if reason := {"departs": claim.departure, "not checked": claim.unchecked}.get(verdict):
                verdict += f" ({reasons.setdefault(reason, len(reasons) + 1)})"
            rows[claim.kind].append(_row(study, claim, verdict))
    differing = sum(tally["DIFFERS"] for tally in counts.values())
    answer = Answer(
        f"{differing} numbers differ." if differing else "No number that can be checked differs.",
        not differing,
        [f"({number}) {reason}" for reason, number in reasons.items()],
    )
    for kind, tally in counts.items():
        answer.add_table(
            ["quantity", "published", "independent", "ours", "verdict"],
            rows[kind],
            f"{kind.capitalize()}: {tally['agrees']} agree, {tally['departs']} depart, "
            f"{tally['not checked']} are not checked and {tally['DIFFERS']} differ",
        )
    return answer
