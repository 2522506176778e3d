"""The values that were known at a round's deadline, as far back as the hub's season."""

import numpy as np

from epi_cli.arrays import Floats
from epi_cli.data.dataset import Observations
from epi_cli.errors import InputError, listing
from epi_cli.execution import Execution
from epi_cli.inference.plan import FitPlan, read_data
from epi_cli.progress import Progress
from epi_cli.spec.timeline import Timeline

_KEY = ("predict", "hub", "season")


def published_rows(
    plan: FitPlan, seasons: list[tuple[list[str], Floats]], progress: Progress
) -> dict[str, Observations]:
    """The rows on the fit's clock, with any that it sets aside, and any of a season before its span.

    `seasons` has some series, and the ends of the periods for which they are needed.
    """
    observations, timeline = plan.data.dataset.observations, plan.model.timeline
    needed = {
        member: ends[ends <= plan.window.last]
        for series, ends in seasons
        for name in series
        for member in plan.model.strata.series_names(name)
    }
    first = min((float(ends[0]) for ends in needed.values() if len(ends)), default=np.inf)
    is_early = first < plan.binding.dataset.times[0]
    rows = _read_from(plan, first) if is_early else observations
    seen = {name: rows[name].ends[rows[name].is_present] for name in needed}
    if is_early and not any(np.any(ends <= first) for ends in seen.values()):
        raise InputError(
            f"the season begins with the period up to {timeline.moment(first)}, before the data do.",
            "Give a file that reaches back so far, or say when the season begins.",
            key=_KEY,
        )
    if gaps := [name for name, ends in needed.items() if not np.isin(ends, seen[name]).all()]:
        progress.note(
            "hub-season-gaps",
            f"Some periods of the season have no value of {listing(gaps, 4)}. For its peak and its "
            "total, they lie on a line between their neighbours.",
        )
    return rows


def _read_from(plan: FitPlan, first: float) -> dict[str, Observations]:
    timeline, config = plan.model.timeline, plan.config
    if config.is_of_a_run:
        raise InputError(
            f"the season begins with the period up to {timeline.moment(first)}, before this fit's rows.",
            "Give the config in place of the run.",
            key=_KEY,
        )
    longest_period = np.diff(plan.binding.dataset.times).max(initial=7.0)
    longer = config.with_values({"time.start": timeline.moment(first - longest_period)})
    dataset = read_data(longer, Execution(seed=0, jobs=1, progress=Progress()), config).dataset
    days = timeline.day(Timeline.of(longer.spec.time).start)
    return {name: rows.shifted(days) for name, rows in dataset.observations.items()}
