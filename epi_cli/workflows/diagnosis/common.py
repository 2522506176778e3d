"""What the kinds of diagnosis share."""

from dataclasses import replace
from pathlib import Path

from epi_cli.inference.plan import FitPlan, plan_fit
from epi_cli.store.run import Run, open_run
from epi_cli.workflows.fitting.fit import run_fit
from epi_cli.workflows.shared.job import Job


def fit_behind(job: Job, folder: Path, plan: FitPlan | None = None) -> Run | None:
    """The job's fit: made now in `folder`, given, or the last one that a given run made."""
    if job.fit is None:
        return run_fit(replace(job, out=folder, plots=False), plan)
    if job.fit.manifest["command"] == "fit":
        return job.fit
    inside = sorted(job.fit.folder.glob("fit*/chains.nc"), key=lambda path: path.stat().st_mtime)
    return open_run(inside[-1].parent) if inside else None


def plan_of(fit: Run) -> FitPlan:
    """The plan of a finished fit, from the config and the data in its folder."""
    job = Job.load(fit.folder / "config.yaml")
    return plan_fit(job.config, job.execution)
