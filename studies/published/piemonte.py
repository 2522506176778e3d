"""Deterministic and stochastic SIR in Piemonte."""

from collections.abc import Iterator

from epi_cli import Run
from studies import runs
from studies.claim import Claim

RECIPES = runs.ODE, runs.NU_1, runs.NU_FREE, runs.NU_FREE_TRACES


def claims(ode: Run, nu_1: Run, nu_free: Run, metropolis: Run) -> Iterator[Claim]:
    for label, run in ("ODE", ode), ("nu = 1", nu_1), ("nu free", nu_free):
        yield Claim(f"gamma, {label}", "0.03", run.results["medians"]["gamma"])
    yield Claim("nu", "0.02", nu_free.results["medians"]["nu"], 0.005)
    yield Claim("first row's I, as the prior's centre", "100", ode.data["infected"][0], 10)
    yield Claim("first row's R, as the prior's centre", "2", ode.data["removed"][0], 0)
    rates = metropolis.results["acceptance"].values()
    yield Claim("least Metropolis acceptance, 15% to 45%", "0.3", min(rates), 0.15)
    yield Claim("greatest Metropolis acceptance, 15% to 45%", "0.3", max(rates), 0.15)
