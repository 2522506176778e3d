"""SUIHTER and its hidden tables."""

from collections.abc import Iterator
from datetime import date, timedelta
from functools import partial

import numpy as np
from arviz_stats.base import array_stats

from epi_cli import Run
from studies import runs
from studies.claim import Claim, Kind, Reference
from studies.tables import chances, counts

RECIPES = runs.TABLES, runs.SUIHTER_ODE
RECONSTRUCTION = {
    "2020-08-20": "57337213 12273 15063 883 68 35418 2916082",
    "2020-08-21": "57335765 12307 15690 919 69 35427 2916823",
    "2020-10-28": "56254783 627010 259940 14981 1536 37905 3120845",
}
MAY_BE_SHUT = "This exit may be shut or open, between which its chance differs many times over."
MISPRINT = "The thesis misprints the date of day 126, on which its last phase begins."
OTHER_MACHINE = "That was on another machine, and an iteration here does other work."


def claims(tables: Run, ode: Run) -> Iterator[Claim]:
    yield from _given(tables, ode)
    for day, infection, discharge in (2, "4.86e-5", "0.052"), (70, "1.157e-3", "0.0009"):
        draws = chances(tables, day)
        known, vague = draws["S", "U"], draws["T", "H"]
        # Chains that disagree would widen the tolerance, so the mean counts only if they agree.
        mean = known.mean() if array_stats.rhat(known) <= 1.05 else np.nan
        yield Claim(Kind.INFERRED, f"P(S to U) on day {day}", infection, mean, known.std() / 4)
        yield Claim(
            Kind.INFERRED, f"P(T to H) on day {day}", discharge, vague.mean(), unchecked=MAY_BE_SHUT
        )


def _given(tables: Run, ode: Run) -> Iterator[Claim]:
    given, rows = partial(Claim, Kind.GIVEN), tables.data.set_index("date")
    for when, numbers in RECONSTRUCTION.items():
        for name, published in zip("SUIHTER", numbers.split(), strict=True):
            yield given(f"{name} on {when}", published, rows[name][when], 0)
    yield given("days", "134", len(rows), 0)
    last = list(tables.spec.phases.values())[-1].start
    assert isinstance(last, date)
    day_126 = Reference((date(2020, 8, 20) + timedelta(125)).day, 0)
    yield given(
        "last phase's first day in December",
        "20",
        last.day,
        0,
        reference=day_126,
        departure=MISPRINT,
    )
    yield given("parameters of the ODE", "46", len(ode.summary), 0)
    yield given("terms of f(t)", "13", len(tables.results["knots"]["b_infection"]), 0)
    moved = counts(tables, 2)
    yield given("cells of a table", "17", len(moved), 0)
    yield given("S to U on day 2", "1448", moved["S", "U"].mean(), 0)
    yield given("U to U on day 2", "10859", moved["U", "U"].mean(), 0)
    fit = tables.spec.fit
    iterations = fit.chains * ((fit.warmup or 0) + (fit.draws or 0) * (fit.thin or 1))
    minutes = tables.manifest["timings"]["sampling"] / 60 * 1e6 / iterations
    yield given("minutes for a million iterations", "996", minutes, unchecked=OTHER_MACHINE)
