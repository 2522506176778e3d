"""The table of published values, ours, and the verdict on each."""

from collections import Counter
from decimal import Decimal
from importlib import import_module
from types import ModuleType

from epi_cli.report.answers.answer import Answer, figure
from studies import STUDIES
from studies.recipe import Recipe


def _published(study: str) -> ModuleType:
    """Its `claims` takes the run of each of its `RECIPES`."""
    return import_module(f"studies.published.{study}")


def recipes_to_verify() -> list[Recipe]:
    return [recipe for study in STUDIES for recipe in _published(study).RECIPES]


def verification() -> Answer:
    rows, reasons, verdicts = [], dict[str, int](), Counter[str]()
    for study in STUDIES:
        module = _published(study)
        for claim in module.claims(*(recipe.open() for recipe in module.RECIPES)):
            verdicts[verdict := claim.verdict] += 1
            if verdict == "departs":
                verdict += f" ({reasons.setdefault(claim.departure.reason, len(reasons) + 1)})"
            digits = len(Decimal(claim.published).as_tuple().digits)
            ours = figure(claim.ours, f".{max(digits + 1, 4)}g")
            allowed = figure(float(f"{claim.allowed:.2g}"))
            rows.append([f"{study}: {claim.quantity}", claim.published, ours, allowed, verdict])
    answer = Answer(
        f"Of {len(rows)} published numbers, {verdicts['agrees']} agree, {verdicts['departs']} depart "
        f"for a known reason and {verdicts['DIFFERS']} differ.",
        not verdicts["DIFFERS"],
        [f"({number}) {reason}" for reason, number in reasons.items()],
    )
    answer.add_table(["quantity", "published", "ours", "within", "verdict"], rows)
    return answer
