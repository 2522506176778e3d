"""SHAR in six phases."""

from collections.abc import Iterator

import numpy as np
from scipy.integrate import solve_ivp
from scipy.special import expit

from epi_cli import Run
from studies import runs
from studies.claim import Claim, Kind, Reference
from studies.phases import phase_values

RECIPES = runs.SHAR, runs.SHAR_PUBLISHED
POPULATION = 60_000_000
FIRST_DAYS = 0, 15, 70, 146, 227, 257, 313
"""Of each phase, and of the day after the last."""
LEAST_ERRORS = 92.8, 346.0, 238.1, 64.7, 116.0, 283.1
"""The least root mean square error known for each phase, by any search."""
NOT_IDENTIFIED = (
    "Hospital counts alone do not identify SHAR's parameters, and the published ones are mostly the "
    "optimiser's starting points. The fit's errors are checked in their place."
)


def _beta(values: dict[str, float], phase: int, day: float) -> float:
    """On a day since the phase began: constant in phase 1, sigmoid in 2 and 6, and else seasonal."""
    b0, b1, a, centre = (values.get(f"{name}_{phase}", 0.0) for name in ("b0", "b1", "a", "tc"))
    if phase in (2, 6):
        return float(b0 + (b1 - b0) * expit(a * (day - centre)))
    return float(b0 * (1 + b1 * np.cos(2 * np.pi * day / 365)))


def _error_by_scipy(fit: Run, phase: int) -> float:
    """The root mean square error of the fitted values in one phase, from a solution without epi."""
    values = fit.results["medians"]
    gamma, eta, phi = (values[f"{name}[{phase - 1}]"] for name in ("gamma", "eta", "phi"))
    rows = fit.data.iloc[FIRST_DAYS[phase - 1] : FIRST_DAYS[phase]]

    def slopes(day: float, state: list[float]) -> list[float]:
        s, h, a = state
        infections = _beta(values, phase, day) * s * (h + phi * a) / POPULATION
        return [-infections, eta * infections - gamma * h, (1 - eta) * infections - gamma * a]

    h, a, r = rows[["H", "A", "R"]].iloc[0]
    days = np.arange(len(rows))
    solved = solve_ivp(
        slopes, (0, days[-1]), [POPULATION - h - a - r, h, a], t_eval=days, rtol=1e-9
    )
    return float(np.sqrt(np.mean((solved.y[1] - rows["H"].to_numpy()) ** 2)))


def claims(fit: Run, published: Run) -> Iterator[Claim]:
    for value in phase_values(fit, published):
        quantity = f"phase {value.phase}, {value.symbol}"
        yield Claim(
            Kind.INFERRED, quantity, value.published, value.fitted, unchecked=NOT_IDENTIFIED
        )
    for phase, least in enumerate(LEAST_ERRORS, 1):
        quantity, reference = f"phase {phase}, RMSE of our values", Reference(least, 0.005 * least)
        yield Claim(
            Kind.UNPUBLISHED, quantity, "", _error_by_scipy(fit, phase), reference=reference
        )
