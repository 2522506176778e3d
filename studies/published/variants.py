"""Competing variants."""

from collections.abc import Iterator

from epi_cli import Run
from epi_cli.spec.evaluate import number
from studies import runs
from studies.claim import Claim, Kind, Reference

RECIPES = (runs.BY_RK4,)
TAKEOVER = {"declining": ("13", 13.208), "critical": ("14", 14.063), "growing": ("15", 15.098)}
"""By scenario: the published day, and the day from an independent solution."""
MISPRINT = "The thesis's text differs from its code, whose values give its days of takeover."


def claims(run: Run) -> Iterator[Claim]:
    found = {name: results["variants"] for name, results in run.results["scenarios"].items()}
    for name, (published, day) in TAKEOVER.items():
        ours, reference = found[name]["second"]["takeover_day"]["median"], Reference(day, 0.01)
        yield Claim(
            Kind.COMPUTED, f"takeover day, {name}", published, ours, 0.5, reference=reference
        )
    gamma = number(str(run.spec.parameters["gamma_first"]))
    for quantity, published, ours, in_code in (
        ("first variant's gamma", "0.5", gamma, 1 / 12),
        ("first variant's R0, growing", "1.25", found["growing"]["first"]["R0"], 1.2),
    ):
        reference = Reference(in_code, 1e-4)
        yield Claim(Kind.GIVEN, quantity, published, ours, reference=reference, departure=MISPRINT)
