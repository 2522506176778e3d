"""Whether the data of a forecast are those of its hub's round."""

import numpy as np

from epi_cli.data.dataset import Dataset
from epi_cli.data.hub_tasks import is_due_given
from epi_cli.errors import InputError
from epi_cli.execution import Execution
from epi_cli.inference.plan import FitPlan, plan_fit, read_data
from epi_cli.progress import Progress
from epi_cli.spec.config import at_key
from epi_cli.workflows.shared.job import Job

MOST_DAYS_LATE = 3
MOST_DAYS_OLD = 10
"""A weekly row that is older than this at a deadline has been followed by another."""


def _publications(dataset: Dataset) -> np.ndarray:
    days = [series.reports.published for series in dataset.observations.values() if series.reports]
    return np.unique(np.concatenate([[], *days]))


def check_fit_for_round(job: Job) -> None:
    """A finished fit can serve a round if it saw what was known by the deadline, and nothing later."""
    deadline = job.config.spec.predict.deadline
    if job.fit is None or deadline is None or job.fit.spec.predict.deadline == deadline:
        return
    fitted = Job.load(job.fit.folder / "config.yaml")
    plan = plan_fit(fitted.config, fitted.execution)
    dataset, timeline = plan.binding.dataset, plan.model.timeline
    last = max([plan.window.last, *_publications(dataset)])
    remedy = "Give the config in place of the run, so that it is fitted again."
    spacing = np.diff(dataset.times[-2:]).max(initial=0.0)
    with job.config.locating(), at_key("predict", "hub", "reference_date"):
        if last > timeline.day(deadline):
            raise InputError(
                f"the fit saw data of {timeline.moment(last)}, and this round's deadline is {deadline}.",
                remedy,
            )
        if timeline.day(deadline) - plan.window.last > max(MOST_DAYS_OLD, 2 * spacing - 4):
            hub = job.config.spec.predict.hub_settings
            assert hub is not None
            due = last - timeline.day(deadline) + hub.days_to_deadline
            if last < timeline.day(deadline) - MOST_DAYS_LATE:
                raise InputError(
                    f"the fit has no row after {timeline.moment(plan.window.last)}, and this round's "
                    f"deadline is {deadline}.",
                    f"{remedy} If nothing newer was known, set `predict.hub.due: {due:g}`.",
                )


def refuse_late_release(job: Job, plan: FitPlan) -> None:
    """A release that misses a deadline by a day or two has usually moved it, as after a holiday."""
    config, hub = job.config, job.config.spec.predict.hub_settings
    published, timeline = _publications(plan.data.dataset), plan.model.timeline
    if job.fit or hub is None or hub.deadline is None or len(published) < 3:
        return
    deadline, due = timeline.day(hub.deadline), hub.days_to_deadline
    if is_due_given(config) or deadline - published[-1] < np.median(np.diff(published)):
        return
    extended = config.with_values({"predict.hub.due": due + MOST_DAYS_LATE})
    later = read_data(extended, Execution(seed=job.seed, jobs=1, progress=Progress())).dataset
    if later.last > plan.data.dataset.last:
        release = _publications(later)[-1]
        with config.locating():
            raise InputError(
                f"the row of {timeline.moment(later.last)} was published on {timeline.moment(release)}, "
                f"just after this round's deadline of {hub.deadline}.",
                f"If the hub moved its deadline, set `predict.hub.due: {due + release - deadline:g}`. To "
                f"forecast without that row, set it to {due:g}.",
                key=("predict", "hub"),
            )
