"""SHAR in six phases."""

from collections.abc import Iterator

from epi_cli import Run
from studies import runs
from studies.claim import Claim, Departure, last_digit
from studies.phases import phase_values

RECIPES = runs.SHAR, runs.SHAR_PUBLISHED
BEST_KNOWN = 92.8, 424.1, 238.1, 64.7, 121.0, 283.1
"""Each phase's error in an independent fit, which ours must match."""


def _errors(run: Run) -> list[float]:
    """The root mean square error of each phase."""
    return [own["rmse"] for own in run.results["misfit"] if own["phase"] != "all"]


def claims(fit: Run, published: Run) -> Iterator[Claim]:
    ours, theirs = _errors(fit), _errors(published)
    reason = (
        "The published values are mostly the optimiser's starting points. Phase by phase they miss "
        f"the data by {min(theirs):,.0f} to {max(theirs):,.0f} patients, and ours by "
        f"{min(ours):,.0f} to {max(ours):,.0f}. Hospital counts alone do not pin down ours either."
    )
    for value in phase_values(fit, published):
        phase = value.phase - 1
        departure = Departure(reason, ours[phase] <= 1.01 * BEST_KNOWN[phase] < theirs[phase] / 2)
        # Half a digit, since a whole one would be all of a value such as 0.1.
        digit = last_digit(value.published)
        yield Claim(
            f"phase {value.phase}, {value.symbol}",
            value.published,
            value.fitted,
            digit / 2,
            departure,
        )
