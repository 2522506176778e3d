"""Starting a fit, and centring its priors, on an earlier one."""

from dataclasses import replace
from tempfile import TemporaryDirectory

import numpy as np

from epi_cli.errors import InputError
from epi_cli.spec.config import at_key
from epi_cli.spec.schema.parameters import ShapeSpec
from epi_cli.store.run import Run
from epi_cli.workflows.fitting.folder import fit_into_folder
from epi_cli.workflows.fitting.plan import plan_fit
from epi_cli.workflows.shared.job import Job
from epi_cli.workflows.shared.saved_fit import finished_run, require_fit


def with_start_values(job: Job) -> Job:
    """The job with values in place of any folder or config under `fit.start`."""
    config = job.config
    if not isinstance(config.spec.fit.start, str):
        return job
    path = config.path_at(("fit", "start"))
    with config.locating(), at_key("fit", "start"), TemporaryDirectory() as folder:
        if path.is_dir():
            estimates = _estimates(require_fit(finished_run(path, ())))
        else:
            earlier = Job.load(
                path, seed=job.seed, jobs=job.jobs, out=folder, plots=False, progress=job.progress
            )
            if isinstance(earlier.config.spec.fit.start, str):
                raise InputError(
                    "that config starts from a fit too.", "Run it, and give its folder here."
                )
            plan = plan_fit(earlier.config, earlier.execution)
            estimates = _estimates(fit_into_folder(earlier, plan))
        fixed, shapes = config.spec.fit.fixed, config.spec.parameters
        start = {
            name: list(map(repr, values))
            if isinstance(shapes.get(name), ShapeSpec) and values[1:]
            else repr(float(np.mean(values)))
            for name, values in estimates.items()
            if name in config.spec.priors and name not in fixed
        }
        if not start:
            raise InputError("that fit estimates none of these parameters.", "Name another.")
    written, spec = (
        own.model_copy(update={"fit": own.fit.model_copy(update={"start": start})})
        for own in (config.written, config.spec)
    )
    return replace(job, config=replace(config, written=written, spec=spec))


def _estimates(run: Run) -> dict[str, list[float]]:
    """The medians by knot; and by phase or over time for what the run reports only in that way."""
    found: dict[str, list[float]] = {}
    if run.has("phases.csv"):
        found = {
            str(name): rows["median"].tolist()
            for name, rows in run.table("phases.csv").groupby("variable")
        }
    elif run.results["likelihood"] == "tables" and run.has("trajectories.csv"):
        by_variable = run.trajectories.groupby("variable")["median"].median()
        found = {str(name): [value] for name, value in by_variable.items()}
    found = {name: values for name, values in found.items() if np.isfinite(values).all()}
    owners = run.summary.index.str.partition("[").get_level_values(0)
    return found | {
        str(name): rows.tolist() for name, rows in run.summary["median"].groupby(owners)
    }
