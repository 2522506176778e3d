"""Outbreaks: theory, inference and the final size."""

from collections.abc import Iterator

import numpy as np
from scipy import stats

from epi_cli import Run
from epi_cli.arrays import Floats
from studies import runs
from studies.claim import Claim, Kind, Reference
from studies.cutoffs import fit_at, label_at

RECIPES = runs.SIR_SIZES, runs.ABAKALIKI, runs.KIKWIT_FORECASTS, runs.NEW_ORLEANS_FORECASTS
ERRORS = 3
"""A published Monte Carlo estimate may be off by this many of its standard errors."""
ABAKALIKI = {"beta": ("0.0936", 0.09236), "gamma": ("0.0833", 0.08187), "R0": ("1.1618", 1.1688)}
"""The published mean, from 400 draws, and the exact one."""
# By day: the shape and the rate of beta and of gamma; then R0's mean, 5% and 95%.
KIKWIT = {
    20: "11.01 64.177 6.01 66.01 2.260 0.847 4.750",
    50: "60.01 329.717 28.01 367.01 2.473 1.657 3.537",
    80: "243.01 1286.833 173.01 2525.01 2.772 2.343 3.251",
}
# By day: the published R0; and beta's shape and rate, worked out independently for our counts.
NEW_ORLEANS = {20: ("6.76", 1829.01, 10332.79), 50: ("1.69", 6447.01, 118911.93)}
OTHER_RELEASE = "The thesis used another release of the counts."


def claims(sir: Run, abakaliki: Run, kikwit: Run, new_orleans: Run) -> Iterator[Claim]:
    yield from _final_sizes(sir)
    for name, (published, exact) in ABAKALIKI.items():
        draws = abakaliki.draws[name]
        theirs, reference = ERRORS * draws.std() / 400**0.5, Reference(exact, draws.std() / 10)
        quantity = f"Abakaliki, mean {name}"
        yield Claim(Kind.INFERRED, quantity, published, draws.mean(), theirs, reference=reference)
    for day, numbers in KIKWIT.items():
        ours = _exact_posterior(fit_at(kikwit, day))
        for (name, value), published in zip(ours.items(), numbers.split(), strict=True):
            yield Claim(Kind.INFERRED, f"Kikwit, day {day}, {name}", published, value)
    yield from _new_orleans(new_orleans)


def _final_sizes(run: Run) -> Iterator[Claim]:
    """The thesis's are from 1,000 paths, and ours from the exact law."""

    def mean_of(
        quantity: str, published: str, exact: float, values: Floats, chances: Floats
    ) -> Claim:
        mean = np.average(values, weights=chances)
        variance = np.average((values - mean) ** 2, weights=chances)
        theirs = ERRORS * (variance / (1000 * chances.sum())) ** 0.5
        reference = Reference(exact, 1e-4 * exact)
        return Claim(Kind.COMPUTED, quantity, published, mean, theirs, reference=reference)

    sizes, chances = run.table("final_size_law.csv")[["final_size", "probability"]].to_numpy().T
    by_ode = run.results["scenarios"]["base"]["theory"]["final_size"]
    yield Claim(
        Kind.COMPUTED, "final size of the ODE", "583", by_ode, reference=Reference(583.92, 0.01)
    )
    yield mean_of("mean final size", "195", 191.124, sizes, chances)
    yield mean_of("chance of under 200 cases", "0.67", 0.674, (sizes < 200).astype(float), chances)
    yield mean_of("mean size of the others", "578", 579.209, sizes, chances * (sizes >= 200))


def _exact_posterior(fit: Run) -> dict[str, float]:
    both = fit.results["gamma_posteriors"]
    beta, gamma = both["beta"], both["gamma"]
    ratio = stats.betaprime(beta["shape"], gamma["shape"], scale=gamma["rate"] / beta["rate"])
    return {
        f"{key} of {name}": value for name, law in both.items() for key, value in law.items()
    } | {
        "mean R0": ratio.mean(),
        "R0 at 5%": ratio.ppf(0.05),
        "R0 at 95%": ratio.ppf(0.95),
    }


def _final_size_from_day_20(run: Run) -> float:
    """By daily steps of the means from the counts on that day, at the independent median of beta."""
    _, shape, rate = NEW_ORLEANS[20]
    beta, population = stats.gamma(shape, scale=1 / rate).median(), 436_126
    cases, removed = run.data.loc[run.data["time"] <= 20, ["infection", "removal"]].sum()
    susceptible, infected = population - 5 - cases, 5 + cases - removed
    while infected > 1e-3:
        infections = beta * susceptible * infected / population
        susceptible, infected = susceptible - infections, infected + infections - infected / 20
    return float(population - susceptible)


def _new_orleans(run: Run) -> Iterator[Claim]:
    for day, (published, shape, rate) in NEW_ORLEANS.items():
        draws = fit_at(run, day).draws["R0"]
        reference = Reference(20 * shape / rate, 4 * draws.std() / draws.size**0.5)
        yield Claim(
            Kind.INFERRED,
            f"New Orleans, day {day}, R0",
            published,
            draws.mean(),
            reference=reference,
            departure=OTHER_RELEASE,
        )
    yield Claim(
        Kind.INFERRED,
        "New Orleans, final size foreseen on day 20",
        "4.0e5",
        run.results["forecasts"][label_at(run, 20)]["final_size"]["median"],
        reference=Reference(_final_size_from_day_20(run), 200),
        departure=OTHER_RELEASE,
    )
    reported = run.data["infection"][run.data["time"] <= 100].sum()
    yield Claim(Kind.GIVEN, "New Orleans, cases by day 100", "7.4e3", reported)
