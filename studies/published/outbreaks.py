"""Outbreaks: theory, inference and the final size."""

from collections.abc import Iterator

import numpy as np
from scipy import stats

from epi_cli import Run
from epi_cli.arrays import Floats
from studies import runs
from studies.claim import Claim, Departure
from studies.cutoffs import fit_at, label_at

RECIPES = runs.SIR_SIZES, runs.ABAKALIKI, runs.KIKWIT_FORECASTS, runs.NEW_ORLEANS_FORECASTS
ERRORS = 3
"""A published Monte Carlo estimate may be off by this many of its standard errors."""
ABAKALIKI = {"beta": "0.0936", "gamma": "0.0833", "R0": "1.1618"}
# By day: the shape and the rate of beta and of gamma; then R0's mean, 5% and 95%.
KIKWIT = {
    20: "11.01 64.177 6.01 66.01 2.260 0.847 4.750",
    50: "60.01 329.717 28.01 367.01 2.473 1.657 3.537",
    80: "243.01 1286.833 173.01 2525.01 2.772 2.343 3.251",
}
# By day: the published R0; and beta's shape and rate, worked out independently for our counts.
NEW_ORLEANS = {20: ("6.76", 1829.01, 10332.79), 50: ("1.69", 6447.01, 118911.93)}
OTHER_RELEASE = (
    "The thesis used another release of the counts. For the one used here, the posterior is the "
    "one worked out independently."
)


def claims(sir: Run, abakaliki: Run, kikwit: Run, new_orleans: Run) -> Iterator[Claim]:
    yield from _final_sizes(sir)
    for name, published in ABAKALIKI.items():
        draws = abakaliki.draws[name]
        yield Claim(
            f"Abakaliki, mean {name}", published, draws.mean(), ERRORS * draws.std() / 400**0.5
        )
    for day, numbers in KIKWIT.items():
        ours = _exact_posterior(fit_at(kikwit, day))
        for (name, value), published in zip(ours.items(), numbers.split(), strict=True):
            yield Claim(f"Kikwit, day {day}, {name}", published, value)
    yield from _new_orleans(new_orleans)


def _final_sizes(run: Run) -> Iterator[Claim]:
    """The thesis's are from 1,000 paths, and ours from the exact law."""

    def mean_of(quantity: str, published: str, values: Floats, chances: Floats) -> Claim:
        mean = np.average(values, weights=chances)
        variance = np.average((values - mean) ** 2, weights=chances)
        return Claim(quantity, published, mean, ERRORS * (variance / (1000 * chances.sum())) ** 0.5)

    sizes, chances = run.table("final_size_law.csv")[["final_size", "probability"]].to_numpy().T
    yield Claim(
        "final size of the ODE", "583", run.results["scenarios"]["base"]["theory"]["final_size"]
    )
    yield mean_of("mean final size", "195", sizes, chances)
    yield mean_of("chance of under 200 cases", "0.67", (sizes < 200).astype(float), chances)
    yield mean_of("mean size of the others", "578", sizes, chances * (sizes >= 200))


def _exact_posterior(fit: Run) -> dict[str, float]:
    both = fit.results["gamma_posteriors"]
    beta, gamma = both["beta"], both["gamma"]
    ratio = stats.betaprime(beta["shape"], gamma["shape"], scale=gamma["rate"] / beta["rate"])
    return {
        f"{key} of {name}": value for name, own in both.items() for key, value in own.items()
    } | {
        "mean R0": ratio.mean(),
        "R0 at 5%": ratio.ppf(0.05),
        "R0 at 95%": ratio.ppf(0.95),
    }


def _new_orleans(run: Run) -> Iterator[Claim]:
    for day, (published, *reference) in NEW_ORLEANS.items():
        fit = fit_at(run, day)
        ours = list(fit.results["gamma_posteriors"]["beta"].values())
        departure = Departure(OTHER_RELEASE, np.allclose(ours, reference, rtol=1e-6))
        yield Claim(
            f"New Orleans, day {day}, R0", published, fit.draws["R0"].mean(), None, departure
        )
    size = run.results["forecasts"][label_at(run, 20)]["final_size"]["median"]
    yield Claim("New Orleans, final size foreseen on day 20", "4e5", size, 5e4)
    reported = run.data["infection"][run.data["time"] <= 100].sum()
    yield Claim("New Orleans, cases by day 100", "7.4e3", reported)
