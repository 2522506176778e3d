"""Competing variants."""

from collections.abc import Iterator

from epi_cli import Run
from epi_cli.spec.evaluate import number
from studies import runs
from studies.claim import Claim, Departure

RECIPES = (runs.BY_RK4,)
TAKEOVER = {"declining": "13", "critical": "14", "growing": "15"}
MISPRINT = "The thesis's text differs from its code, whose values give its days of takeover."


def claims(run: Run) -> Iterator[Claim]:
    found = {name: own["variants"] for name, own in run.results["scenarios"].items()}
    days = [
        Claim(f"takeover day, {name}", day, found[name]["second"]["takeover_day"]["median"], 0.5)
        for name, day in TAKEOVER.items()
    ]
    yield from days
    misprint = Departure(MISPRINT, all(claim.verdict == "agrees" for claim in days))
    yield Claim(
        "first variant's gamma",
        "0.5",
        number(str(run.spec.parameters["gamma_first"])),
        None,
        misprint,
    )
    yield Claim(
        "first variant's R0, growing", "1.25", found["growing"]["first"]["R0"], None, misprint
    )
