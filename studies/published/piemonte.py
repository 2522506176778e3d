"""Deterministic and stochastic SIR in Piemonte."""

from collections.abc import Iterator

from epi_cli import Run
from studies import runs
from studies.claim import Claim, Departure

RECIPES = runs.ODE, runs.NU_1, runs.NU_FREE, runs.ODE_TRACES, runs.NU_1_TRACES, runs.NU_FREE_TRACES
ROUGH = (
    "The thesis has one rough value for its three fits. With nu = 1, an independent computation gives "
    "0.0380 too."
)


def claims(ode: Run, nu_1: Run, nu_free: Run, *by_metropolis: Run) -> Iterator[Claim]:
    for label, run in ("ODE", ode), ("nu = 1", nu_1), ("nu free", nu_free):
        gamma = run.results["medians"]["gamma"]
        departure = Departure(ROUGH, run is nu_1 and abs(gamma - 0.03802) < 1e-4)
        yield Claim(f"gamma, {label}", "0.03", gamma, 0.005, departure)
    yield Claim("nu", "0.02", nu_free.results["medians"]["nu"], 0.005)
    yield Claim("first row's I, as the prior's centre", "1.0e2", ode.data["infected"][0])
    yield Claim("first row's R, as the prior's centre", "2", ode.data["removed"][0], 0)
    rates = [rate for run in by_metropolis for rate in run.results["acceptance"].values()]
    yield Claim("least Metropolis acceptance, 15% to 45%", "0.3", min(rates), 0.15)
    yield Claim("greatest Metropolis acceptance, 15% to 45%", "0.3", max(rates), 0.15)
