"""Reports that have stopped, which a fit would take for the end of the epidemic."""

from collections.abc import Iterator

import numpy as np

from epi_cli.data.dataset import Dataset
from epi_cli.data.releases import Reports
from epi_cli.errors import InputError, listing
from epi_cli.model.structure import Model
from epi_cli.spec.dimensions import by_base_name

LONGEST = 60
"""The most publications that a gap in reporting is looked for over."""
FEWEST_REPORTS = 20
MOST_LEFT = 0.05


def gap_since(reports: Reports) -> float | None:
    """The day after which next to nothing was reported, though much was in the weeks just before."""
    is_first = np.diff(reports.ends, prepend=-np.inf) > 0
    values = np.nan_to_num(reports.low)
    gains = np.maximum(np.where(is_first, values, np.diff(values, prepend=0.0)), 0)
    # The first publication brings all that there was before it.
    days, gains = (column[reports.days > reports.published[0]] for column in (reports.days, gains))
    now, found = reports.published[-1], None
    for since in reports.published[-2 : -LONGEST - 2 : -1]:
        shift = 7 * np.ceil((now - since) / 7)  # To the same days of the week.
        recent, earlier = (
            gains[(days > since - lag) & (days <= now - lag)].sum() for lag in (0, shift)
        )
        last_week = gains[(days > since - 7) & (days <= since)].sum()
        # An epidemic that is dying out has faded before its reports stop.
        is_abrupt = recent < MOST_LEFT * min(earlier, last_week)
        if min(earlier, last_week) >= FEWEST_REPORTS and is_abrupt:
            found = float(since)
    return found


def reported_series(model: Model, dataset: Dataset) -> dict[str, list[str]]:
    """The strata of each fitted series that has dates of report. Shares are as good when incomplete."""
    fitted = (model.observations or dataset.observations).keys() - model.share_series
    names = [
        name for name, series in dataset.observations.items() if series.reports and name in fitted
    ]
    return by_base_name(names)


def _gaps(model: Model, dataset: Dataset) -> Iterator[tuple[str, str, str]]:
    """For each series whose reports have stopped: the strata, that day, and the last publication."""
    for members in reported_series(model, dataset).values():
        reports = {name: dataset.observations[name].reports for name in members}
        since = {name: gap_since(each) for name, each in reports.items() if each and len(each.days)}
        # Once the last period is over, it is no surprise that reports of it stop.
        if days := {
            name: day for name, day in since.items() if day is not None and day < dataset.last
        }:
            now = max(dataset.observations[name].reported_to for name in members)
            yield (
                listing(days, 4),
                model.timeline.moment(min(days.values())),
                model.timeline.moment(now),
            )


def refuse_reporting_gaps(model: Model, dataset: Dataset) -> None:
    for strata, day, now in _gaps(model, dataset):
        raise InputError(
            f"next to nothing of {strata} was reported after {day}, though much was just before.",
            f"If reporting paused, the file ends there, or a later date is mistyped, set `data.known_on: "
            f"{day}`. If the events did stop, set `data.known_on: {now}`.",
            key=("data",),
        )


def reporting_gaps(model: Model, dataset: Dataset) -> list[str]:
    """A sentence for each such series, for a day of knowledge that a round or an origin has set."""
    return [
        f"Next to nothing of {strata} was reported after {day}, though much was just before, and the fit "
        f"takes that for a fall. If reporting paused, set `data.known_on: {day}`."
        for strata, day, _ in _gaps(model, dataset)
    ]
