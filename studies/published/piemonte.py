"""Deterministic and stochastic SIR in Piemonte."""

from collections.abc import Iterator

from epi_cli import Run
from studies import runs
from studies.claim import Claim, Kind, Reference

RECIPES = runs.ODE, runs.NU_1, runs.NU_FREE, runs.ODE_TRACES, runs.NU_1_TRACES, runs.NU_FREE_TRACES
ROUGH = "The thesis has one rough value for its three fits."
GAMMAS = {"ODE": (0.03234, 2e-4), "nu = 1": (0.03802, 1e-4), "nu free": (0.03469, 3e-4)}
"""Medians from independent chains, each to within about a quarter of the posterior's sd."""
NU = Reference(0.01958, 5e-4)


def claims(ode: Run, nu_1: Run, nu_free: Run, *by_metropolis: Run) -> Iterator[Claim]:
    for (label, known), run in zip(GAMMAS.items(), (ode, nu_1, nu_free), strict=True):
        gamma, reference = run.results["medians"]["gamma"], Reference(*known)
        yield Claim(
            Kind.INFERRED,
            f"gamma, {label}",
            "0.03",
            gamma,
            0.005,
            reference=reference,
            departure=ROUGH,
        )
    yield Claim(Kind.INFERRED, "nu", "0.02", nu_free.results["medians"]["nu"], 0.005, reference=NU)
    yield Claim(
        Kind.GIVEN, "first row's I, as the prior's centre", "1.0e2", ode.data["infected"][0]
    )
    yield Claim(Kind.GIVEN, "first row's R, as the prior's centre", "2", ode.data["removed"][0], 0)
    rates = [rate for run in by_metropolis for rate in run.results["acceptance"].values()]
    yield Claim(Kind.GIVEN, "least Metropolis acceptance", "0.3", min(rates), 0.15)
    yield Claim(Kind.GIVEN, "greatest Metropolis acceptance", "0.3", max(rates), 0.15)
