"""The part of a hub's season that lies before the fit's span."""

import numpy as np

from epi_cli.arrays import Floats
from epi_cli.data.dataset import Observations
from epi_cli.errors import InputError, listing
from epi_cli.execution import Execution
from epi_cli.inference.plan import FitPlan, read_data
from epi_cli.progress import Progress
from epi_cli.spec.timeline import Timeline

_KEY = ("predict", "hub", "season")


def rows_before_span(
    plan: FitPlan, wanted: list[tuple[list[str], Floats]], progress: Progress
) -> dict[str, Observations]:
    """The rows from before the fit's first, on its clock and as known at the deadline, if any are needed.

    `wanted` has some series, and the ends of the periods for which targets need them.
    """
    fitted, timeline = plan.binding.dataset, plan.model.timeline
    needed: dict[str, Floats] = {}
    for series, ends in wanted:
        for member in (each for name in series for each in plan.model.strata.series_names(name)):
            needed[member] = np.union1d(needed.get(member, []), ends[ends <= plan.window.last])
    first = min((float(ends[0]) for ends in needed.values() if len(ends)), default=np.inf)
    # A week of daily rows begins six days before its end.
    lead = 6 if np.diff(fitted.times).min(initial=np.inf) == 1 else 0
    earlier = {}
    if first - lead < fitted.times[0]:
        read = _read_from(plan, first)
        earlier = {name: read[name].take(read[name].ends < fitted.times[0]) for name in needed}
    seen = {
        name: np.concatenate([rows.ends[rows.is_present] for rows in parts])
        for name in needed
        if (parts := [each[name] for each in (earlier, fitted.observations) if name in each])
    }
    if earlier and not any(np.any(ends <= first) for ends in seen.values()):
        raise InputError(
            f"the season begins with the period up to {timeline.moment(first)}, before the data do.",
            "Give a file that reaches back so far, or say when the season begins.",
            key=_KEY,
        )
    if gaps := [name for name, ends in needed.items() if not np.isin(ends, seen[name]).all()]:
        progress.note(
            "hub-gaps",
            f"Some targets need periods of {listing(gaps, 4)} that are missing or set aside. Those are "
            "nowcast, or else lie on a line between their neighbours.",
        )
    return earlier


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
