"""SUIHTER and its hidden tables."""

from collections.abc import Iterator
from datetime import date

import numpy as np

from epi_cli import Run
from studies import runs
from studies.claim import Claim, Departure
from studies.tables import chances, counts

RECIPES = runs.TABLES, runs.SUIHTER_ODE
RECONSTRUCTION = {
    "2020-08-20": "57337213 12273 15063 883 68 35418 2916082",
    "2020-08-21": "57335765 12307 15690 919 69 35427 2916823",
    "2020-10-28": "56254783 627010 259940 14981 1536 37905 3120845",
}
VAGUE = (
    "The data hardly bear on this row of the tables: our 90% interval spans a factor of over 3. The "
    "published chains look unconverged there."
)
MISPRINT = "The thesis misprints the date of day 126, on which its last phase begins."
FASTER = (
    "That was on another machine. Ours is scaled from this run, whose iterations each hold ten "
    "sweeps of the tables and a whole trajectory of the coefficients."
)


def claims(tables: Run, ode: Run) -> Iterator[Claim]:
    rows = tables.data.set_index("date")
    for when, numbers in RECONSTRUCTION.items():
        for name, published in zip("SUIHTER", numbers.split(), strict=True):
            yield Claim(f"{name} on {when}", published, rows[name][when], 0)
    yield Claim("days", "134", len(rows), 0)
    last = list(tables.spec.phases.values())[-1].start
    assert isinstance(last, date)
    misprint = Departure(MISPRINT, tables.timeline.day(last) + 1 == 126)
    yield Claim("last phase's first day in December", "20", last.day, 0, misprint)
    yield Claim("parameters of the ODE", "46", len(ode.summary), 0)
    yield Claim("terms of f(t)", "13", len(tables.results["knots"]["b_infection"]), 0)
    moved = counts(tables, 2)
    yield Claim("cells of a table", "17", len(moved), 0)
    yield Claim("S to U on day 2", "1448", moved["S", "U"].mean(), 0)
    yield Claim("U to U on day 2", "10859", moved["U", "U"].mean(), 0)
    for day, infection, discharge in (2, "4.86e-5", "0.052"), (70, "1.157e-3", "0.0009"):
        draws = chances(tables, day)
        known, vague = draws["S", "U"], draws["T", "H"]
        yield Claim(f"P(S to U) on day {day}", infection, known.mean(), known.std() / 4)
        low, high = np.quantile(vague, [0.05, 0.95])
        departure = Departure(VAGUE, high > 3 * low)
        yield Claim(f"P(T to H) on day {day}", discharge, vague.mean(), None, departure)
    fit = tables.spec.fit
    iterations = fit.chains * ((fit.warmup or 0) + (fit.draws or 0) * (fit.thin or 1))
    minutes = tables.manifest["timings"]["sampling"] / 60 * 1e6 / iterations
    yield Claim(
        "minutes for a million iterations", "996", minutes, None, Departure(FASTER, minutes < 996)
    )
